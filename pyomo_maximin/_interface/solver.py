"""``SolverFactory("maximin")``: options in, results out."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.gc_manager import PauseGC
from pyomo.opt import SolverFactory

from pyomo_maximin._engines.session import session
from pyomo_maximin._errors import LOGGER
from pyomo_maximin._interface.answer import answer_at, load, register, store, write
from pyomo_maximin._interface.audit import audit
from pyomo_maximin._interface.options import CONFIG, resolve, search_options
from pyomo_maximin._interface.pipeline import solve_reading
from pyomo_maximin._interface.results import build_results, history_row
from pyomo_maximin._modelling.blocks import FirstStageBlockData
from pyomo_maximin._modelling.suffixes import import_suffixes
from pyomo_maximin._reading.integer_follower import first_integer, refuse_jumps, require_multipliers
from pyomo_maximin._reading.model import Reading, read
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.log import Log, describe_x
from pyomo_maximin._run.options import Options
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Outcome, Status


@SolverFactory.register("maximin", doc="Max-min, two-stage robust and bilevel problems")
class MaximinSolver:
    """Solves a model that holds a MaximinBlock or a BilevelBlock, and perhaps a FirstStageBlock.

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
        config = resolve(*_layers(self.options), *_layers({"options": options} | keywords))
        reading = None

        def watch(record: Record) -> bool:
            assert reading is not None
            run.log.iteration(record, reading.program.sign)
            return bool(config.callback and config.callback(history_row(reading.program, record)))

        run = Run(search_options(config), Clock(config.time_limit), Log(config.tee, config.logfile), watch)
        with session(run):
            try:
                with run.clock.timing("reading"):
                    reading = read(model, run.clock.check)
                _check_integer_follower(reading, run.options)
                run.log.opening(reading.program, _version(), config.method, config.search)
                outcome = solve_reading(reading, run)
            except OutOfTime:
                outcome = Outcome.of(TIME_LIMIT)
            except KeyboardInterrupt:
                outcome = Outcome.of(INTERRUPTED)
            with PauseGC():  # pairing up 100,000 values would set off a sweep of the whole model
                return _deliver(reading, outcome, run, config)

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


def _check_integer_follower(reading: Reading, options: Options) -> None:
    """Refuse what an integer follower cannot do, and warn of a Suffix that it cannot fill."""
    refuse_jumps(reading)
    if "method" in options.given or (options.search == "multistart" and reading.program.outer.first_stage is None):
        require_multipliers(reading, "The ascent methods need them. Leave out method and search, for a proof.")
    if options.dual_bound is not None:
        require_multipliers(reading, "Leave out dual_bound.")
    if (opening := first_integer(reading)) and (suffixes := import_suffixes(reading.model)):
        LOGGER.warning(f"{opening}, so the inner problem has no multipliers, and {suffixes[0][1].name} stays empty.")


def _deliver(reading: Reading | None, outcome: Outcome, run: Run, config: Any) -> Any:
    """Audit the answer, put it where the options ask, and return the results."""
    answer = answer_at(reading, outcome.point, run.clock) if reading and outcome.point else None
    succeeded = outcome.status in (Status.OPTIMAL, Status.LOCAL)
    if reading and answer and succeeded and (fault := audit(reading, answer)):
        message = f"The answer failed its check against the model as written: {fault}."
        outcome, succeeded = replace(outcome, status=Status.FAILED, message=message, bound=math.inf), False
    results, verdict = build_results(reading, outcome, run)
    run.log.closing(outcome, reading.program.sign if reading else 1.0, run.clock, verdict)
    if reading and not reading.bilevel and "inner_infeasible" not in run.options.given:
        _warn_of_omissions(reading, outcome)
    if config.solnfile:
        write(reading, answer, outcome.status, results, config.solnfile)
    if config.raise_exception_on_nonoptimal_result and not succeeded:
        from pyomo.contrib.solver.common.util import NoOptimalSolutionError

        raise NoOptimalSolutionError(f"The solve ended with {outcome.status.value}. {results.solver.message}")
    if reading and answer and config.load_solutions:
        load(reading, answer)
        register(reading, answer, outcome.status, results)
    elif reading and answer:
        store(reading, answer, outcome.status, results)
    return results


def _warn_of_omissions(reading: Reading, outcome: Outcome) -> None:
    """Warn that x with no feasible y were left out, where the user is likely to want a worst case that counts them."""
    if outcome.infeasible_x is None or outcome.point is None:
        return
    blocks = reading.model.block_data_objects(active=True)
    is_robust = any(isinstance(block, FirstStageBlockData) or hasattr(block, "made_by_from_lp") for block in blocks)
    if outcome.exact or is_robust:
        LOGGER.warning(
            f"The inner problem is infeasible at {describe_x(reading.program, outcome.infeasible_x)}, and the answer "
            "leaves out every such x. Pass inner_infeasible='win' to count them as the worst case, or "
            "inner_infeasible='forbidden' to leave them out without this warning."
        )


def _layers(given: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Unpack the keywords under which Pyomo's solvers take further options. Plain keywords come last."""
    nested = "options", "solver_options", "options_string"
    plain = {name: value for name, value in given.items() if name not in nested}
    return [*(_as_mapping(given.get(name) or {}) for name in nested), plain]


def _as_mapping(options: Mapping[str, Any] | str) -> Mapping[str, Any]:
    if not isinstance(options, str):
        return options
    words = [word.partition("=") for word in shlex.split(options.strip("'\""))]
    for name, equals, _ in words:
        if not equals:
            raise ValueError(f"The option {name!r} has no value. Write options as name=value.")
    return {name: value for name, _, value in words}
