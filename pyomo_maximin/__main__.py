"""The command ``maximin``, which solves a bilevel problem in MPS and AUX files."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo.core import value

from pyomo_maximin._files.from_mps import from_mps
from pyomo_maximin._interface.solver import MaximinSolver

_EXIT_CODES = """exit codes:
  0    optimal
  1    the solver failed
  2    the command or a file is wrong
  3    infeasible
  4    unbounded
  5    stopped without a proof, with a feasible point
  6    stopped without a proof or a point
  130  interrupted"""
_OF_STATUS = {"optimal": 0, "solverFailure": 1, "infeasible": 3, "unbounded": 4, "userInterrupt": 130}
_WRONG_INPUT, _WITH_POINT, _WITHOUT_POINT = 2, 5, 6


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    given = _parser().parse_args(arguments)
    options = {"time_limit": given.time_limit, "gap": given.gap, "tee": given.log, "logfile": given.log_file}
    try:
        model = from_mps(given.mps, given.aux)
        if given.solution:  # a path that cannot be written should not cost a whole solve
            given.solution.open("a").close()
        results = MaximinSolver().solve(
            model, **{name: option for name, option in options.items() if option is not None}
        )
        has_point, status = len(model.solutions) > 0, str(results.solver.termination_condition)
        summary = _summary(model, results, has_point)
        print(*summary, results.solver.message, sep="\n")
        if given.solution:
            lines = [f"# {line}" for line in summary] + (_values(model) if has_point else [])
            given.solution.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    except (ValueError, OSError, ImportError) as error:
        print(f"maximin: {error}", file=sys.stderr)
        return _WRONG_INPUT
    except KeyboardInterrupt:
        return _OF_STATUS["userInterrupt"]
    return _OF_STATUS.get(status, _WITH_POINT if has_point else _WITHOUT_POINT)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="maximin",
        description="Solve a mixed-integer bilevel problem in MPS and AUX files, as MibS and BOBILib have them.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "mps", metavar="FILE.mps", help="all rows and columns, and the leader's objective; may be gzipped"
    )
    parser.add_argument("aux", metavar="FILE.aux", nargs="?", help="the follower's part (default: beside the MPS file)")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop then, with the best point and bound")
    parser.add_argument("--gap", type=float, help="the relative gap that counts as a proof (default: 1e-6)")
    parser.add_argument("--log", action="store_true", help="print the solver's log")
    parser.add_argument("--log-file", metavar="FILE", help="write the log to this file")
    parser.add_argument(
        "--solution", type=Path, metavar="FILE", help="write the status and each column's value to this file"
    )
    return parser


def _summary(model: Any, results: Any, has_point: bool) -> list[str]:
    bound = results.problem.lower_bound if model.objective.is_minimizing() else results.problem.upper_bound
    numbers = {
        "objective": value(model.objective) if has_point else None,
        "bound": bound if math.isfinite(bound) else None,
        "follower objective": value(model.game.inner.objective) if has_point else None,
        "worst tie": getattr(results.solver, "worst_tie", None),
    }
    known = [f"{name}: {number + 0.0:.12g}" for name, number in numbers.items() if number is not None]
    return [f"status: {results.solver.termination_condition}", *known]


def _values(model: Any) -> list[str]:
    players = ("leader", model.x), ("follower", model.game.inner.y)
    return [f"{player} {name} {v.value!r}" for player, variables in players for name, v in variables.items()]


if __name__ == "__main__":
    sys.exit(main())
