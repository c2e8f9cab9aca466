"""The solver's options, declared once."""

import difflib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import fields
from pathlib import Path
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue

from pyomo_maximin._engines.choice import ENGINES
from pyomo_maximin._local.driver import METHODS
from pyomo_maximin._local.thesis.line import RULES
from pyomo_maximin._run.options import Options, Settings

_ALIASES = {"timelimit": "time_limit"}
#: Scripts pass these to any solver. This one needs no files, always starts warm, and fills the model's Suffixes.
_IGNORED = {
    "solver_io",
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "report_timing",
    "warmstart",
    "suffixes",
}


def _suggest(word: Any, choices: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), list(choices), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def _one_of(choices: Iterable[str]) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"it must be one of {', '.join(map(repr, choices))}.{_suggest(value, choices)}")
        return value

    return check


def _number(kind: type, least: float, *, strict: bool = False, infinite: bool = False) -> Callable[[Any], Any]:
    wanted = f"{'an integer' if kind is int else 'a number'} {'above' if strict else 'of at least'} {least:g}"

    def check(value: Any) -> Any:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        allowed = (number > least if strict else number >= least) and (infinite or math.isfinite(number))
        if not allowed or (kind is int and not number.is_integer()):
            raise ValueError(f"it must be {wanted}.")
        return kind(value if isinstance(value, int) else number)

    return check


def _flag(value: Any) -> bool:
    try:
        return bool(Bool(value))
    except (TypeError, ValueError):
        raise ValueError("it must be True or False.") from None


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("it must be a function of one argument.")
    return value


def _step_rule(value: Any) -> Any:
    return value if callable(value) else _one_of(RULES)(value)


def _weights(value: Any) -> tuple[float, ...]:
    try:
        weights = tuple(map(_number(float, 0), value.strip("()[]").split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        weights = ()
    if not (weights and weights[0]):
        raise ValueError("it must be numbers of at least 0, the first above 0, such as (1, 0.5, 0.25).")
    return weights


def _executor(value: Any) -> Any:
    if not isinstance(value, Executor):
        raise ValueError("it must be a concurrent.futures.Executor. For Dask, pass client.get_executor().")
    return value


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not Path(value).parent.is_dir() or Path(value).is_dir():
        raise ValueError("it must name a file in a folder that exists.")
    return os.fspath(value)


CONFIG = ConfigDict()
_CHECKS: dict[str, Callable[[Any], Any]] = {}


def _declare(name: str, default: Any, check: Callable[[Any], Any], description: str) -> None:
    CONFIG.declare(name, ConfigValue(default=default, description=description))
    _CHECKS[name] = check


_declare("method", Settings.method, _one_of(METHODS), "The local method.")
_declare("tol", None, _number(float, 0, strict=True), "The method's stopping tolerance.")
_declare("max_iter", None, _number(int, 0), "The most iterations of one local run.")
_declare("callback", None, _function, "Is given each entry of the history, and returns True to stop.")
_declare("step_rule", None, _step_rule, "How long a step is: a rule's name, or a function.")
_declare("step_size", None, _number(float, 0, strict=True), "The step rule's constant.")
_declare("inertia_weights", None, _weights, "The weights on this direction and on those before it.")
_declare("step_factor", None, _number(float, 0, strict=True), "The factor on a step with inertia.")
_declare("bundle_size", None, _number(int, 3), "The most planes that the bundle holds.")
_declare("central", None, _flag, "Try the centre of the region that is left, not its highest point.")

_declare("search", "auto", _one_of(["auto", "local", "multistart", "global"]), "How much of X to search.")
_declare("gap", 1e-6, _number(float, 0), "The relative gap at which a global or integer search stops.")
_declare("dual_bound", None, _number(float, 0), "A bound on the size of the inner rows' multipliers.")
_declare("keep", 1, _number(int, 1), "How many of the worst distinct integer x to list in `worst_cases`.")
_declare("starts", 20, _number(int, 1), "The number of starts of a multistart.")
_declare("seed", 0, _number(int, 0), "The seed that places those starts.")
_declare("executor", None, _executor, "A `concurrent.futures.Executor` that runs those starts, or an enumeration.")
_declare(
    "inner_infeasible",
    "forbidden",
    _one_of(["forbidden", "win"]),
    "Whether an x with an infeasible inner LP is forbidden, or is the outer player's win.",
)

_declare("mip_solver", None, _one_of(ENGINES), "The engine for MILPs: `'highs'`, `'scip'` or `'gurobi'`.")
_declare("threads", None, _number(int, 1), "The most cores that the solve may use at a time.")
_declare("time_limit", None, _number(float, 0, infinite=True), "Seconds for the whole call. Also `timelimit`.")
_declare("tee", False, _flag, "Print the log.")
_declare("load_solutions", True, _flag, "Load the answer into the model, or else leave it in `results.solution`.")
_declare("logfile", None, _path, "A file to which the log is written.")
_declare("solnfile", None, _path, "A file to which the results and the solution are written, as YAML or `.json`.")
_declare(
    "raise_exception_on_nonoptimal_result",
    False,
    _flag,
    "Raise Pyomo's `NoOptimalSolutionError`, and load nothing, unless the status is `optimal` or `locallyOptimal`.",
)


def resolve(*layers: Mapping[str, Any]) -> Any:
    """A fresh configuration from layers of options, each overriding those before. None changes nothing."""
    config = CONFIG()
    for layer in layers:
        for given, value in layer.items():
            name = _ALIASES.get(given, given)
            if name in _IGNORED:
                continue
            if name not in _CHECKS:
                raise ValueError(
                    f"The maximin solver has no option {given!r}.{_suggest(given, _CHECKS)} "
                    f"Its options are {', '.join(_CHECKS)}."
                )
            if value is None:
                continue
            try:
                config[name] = _CHECKS[name](value)
            except ValueError as error:
                raise ValueError(f"The option {given}={value!r} is invalid: {error}") from None
    return config


def search_options(config: Any) -> Options:
    """The options that the search sees."""
    given = frozenset(name for name in config if any(item is config.get(name) for item in config.user_values()))
    chosen = {f.name: config[f.name] for f in fields(Options) if f.name in config}
    if config.search == "auto":
        given, chosen = given - {"search"}, chosen | {"search": Options.search}
    return Options(method_settings(config), given=given, **chosen)


def method_settings(config: Any) -> Settings:
    """The options that the method sees. One that it would ignore is an error."""
    given = {item.name: config[item.name] for item in fields(Settings) if config[item.name] is not None}
    for name in given:
        readers = [method for method, listing in METHODS.items() if name in listing.options]
        if readers and config.method not in readers:
            raise ValueError(
                f"The option {name} has no effect with method={config.method!r}. It applies to "
                f"method={' or '.join(map(repr, readers))}. Change the method, or leave {name} out."
            )
    return Settings(**METHODS[config.method].defaults | given)
