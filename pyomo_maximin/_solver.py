"""``SolverFactory("maximin")``: options in, results out."""

import shlex
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.gc_manager import PauseGC
from pyomo.opt import SolverFactory

from pyomo_maximin import _results
from pyomo_maximin._log import Log
from pyomo_maximin._methods.driver import INTERRUPTED, TIME_LIMIT
from pyomo_maximin._methods.protocol import Outcome, Record
from pyomo_maximin._options import CONFIG, resolve
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._reading.model import read
from pyomo_maximin._search.choose import search


@SolverFactory.register("maximin", doc="Max-min problems whose inner problem is an LP")
class MaximinSolver:
    """Solves a model that holds a MaximinBlock.

    Options may be keywords or a dictionary ``options``, here or to `solve`. Those given here or
    set on ``solver.options`` apply to every solve; those given to `solve` apply to that call alone.
    ``MaximinSolver.CONFIG`` lists them.
    """

    CONFIG = CONFIG
    name = "maximin"

    def __init__(self, *, options: Mapping[str, Any] | str | None = None, **keywords: Any) -> None:
        # The factory would swallow an error raised here, so options are checked in solve.
        self.options = Bunch()
        self.set_options(options or {})
        self.set_options(keywords)

    def solve(self, model: Any, *, options: Mapping[str, Any] | str | None = None, **keywords: Any) -> Any:
        """Solve the model, starting from the present values of its outer variables.

        Returns
        -------
        SolverResults
            With ``solver.iterations``, ``solver.lp_solves``, ``solver.history`` and
            ``solver.infeasible_x`` beside Pyomo's usual fields.

        Raises
        ------
        ModelError
            If the model is outside the problem class.
        ValueError
            If an option is unknown or invalid.
        """
        config = resolve(self.options, _as_mapping(options or {}), keywords)
        meter, log = Meter(config.time_limit), Log(config.tee)
        reading = program = None

        def watch(record: Record) -> bool:
            log.iteration(record, sign)
            return bool(config.callback and program and config.callback(_results.history_row(program, record)))

        sign = 1.0
        try:
            with meter.timing("reading"):
                reading = read(model, meter.check)
            program, sign = reading.program, reading.program.sign
            log.opening(program, _version(), config.method, config.search)
            outcome = search(program, config, meter, log, watch)
        except OutOfTime:
            outcome = Outcome(*TIME_LIMIT)
        except KeyboardInterrupt:
            outcome = Outcome(*INTERRUPTED)

        with PauseGC():  # pairing up 100,000 values would set off a sweep of the whole model
            answer = _results.answer_at(reading, outcome.point, meter) if reading and outcome.point else None
        results, verdict = _results.build_results(reading, outcome, meter)
        if reading and answer and config.load_solutions:
            _results.load(reading, answer)
            _results.register(reading, answer, outcome.status, results)
        elif reading and answer:
            _results.store(reading, answer, outcome.status, results)
        log.closing(outcome, sign, meter, verdict)
        return results

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Add to ``solver.options``, from a dictionary or a string such as ``"tol=1e-6 max_iter=50"``."""
        for name, value in _as_mapping(options).items():
            self.options[name] = value

    def config_block(self, init: bool = False) -> Any:
        """The arguments of ``pyomo solve``."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def available(self, exception_flag: bool = True) -> bool:
        """True: all that the solver needs is installed with it."""
        return True

    def license_is_valid(self) -> bool:
        """True: the solver needs no licence."""
        return True

    def warm_start_capable(self) -> bool:
        """True: every solve starts from the outer variables' values."""
        return True

    def version(self) -> tuple[int, ...]:
        """The package's version."""
        return tuple(int(part) for part in _version().split(".")[:3])

    def __enter__(self) -> "MaximinSolver":
        return self

    def __exit__(self, *exception: object) -> None:
        return None


@cache
def _version() -> str:
    return metadata.version("pyomo-maximin")


def _as_mapping(options: Mapping[str, Any] | str) -> Mapping[str, Any]:
    if not isinstance(options, str):
        return options
    words = [word.partition("=") for word in shlex.split(options.strip("'\""))]
    for name, equals, _ in words:
        if not equals:
            raise ValueError(f"The option {name!r} has no value. Write options as name=value.")
    return {name: value for name, _, value in words}
