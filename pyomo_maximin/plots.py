"""Pictures of Phi and of runs. Each function returns a matplotlib Axes, and needs the extra ``plot``.

A ``model`` is a Pyomo model or a `Phi`. A variable is a Var or its name, and the default is the first
one or two. The others stay at their values on the model, or at those that the mapping ``at`` gives.
``runs`` is a SolverResults, or a mapping from labels to them.
"""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._errors import import_extra
from pyomo_maximin._interface.phi import Phi, position, vector
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Outer

__all__ = ["contours", "convergence", "curve", "surface"]

_Span = tuple[float, float]
_REGIONS = {
    "outside X": "#f0e4cc",
    "inner LP infeasible": "#c8c8c8",
    "inner LP unbounded": "#e8c0d0",
    "inner LP undefined": "#909090",
}
_RUN_COLOURS = "#d55e00", "#000000", "#009e73", "#cc79a7", "#7f3fbf", "#e69f00", "#8c564b"
#: The share of its range by which an axis without bounds reaches past the iterates.
_MARGIN = 0.15


class _Sample(NamedTuple):
    """Phi on a grid. Arrays are indexed by the variables in turn."""

    names: list[str]
    axes: list[Array]
    values: Any
    regions: dict[str, Array]
    #: Each run's coordinates, and then its values.
    paths: dict[str, Array]


def curve(
    model: Any,
    variable: Any = None,
    span: _Span | None = None,
    *,
    at: Any = None,
    runs: Any = None,
    points: int = 201,
    ax: Any = None,
) -> Any:
    """Phi against one variable, with the forbidden regions shaded and each run's iterates on top."""
    pyplot = _pyplot()
    sample = _sample(model, [variable], [span], at, runs, points)
    ax = ax or pyplot.figure().add_subplot()
    (x,) = sample.axes
    ax.plot(x, sample.values)
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    for label, inside in sample.regions.items():
        for first, last in np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2):
            ax.axvspan(edges[first], edges[last], color=_REGIONS[label], linewidth=0, zorder=0)
    return _finish(ax, sample, [*sample.names, "Phi"])


def contours(
    model: Any,
    variables: Sequence[Any] = (None, None),
    spans: Sequence[_Span | None] = (None, None),
    *,
    at: Any = None,
    runs: Any = None,
    points: int = 81,
    levels: int | Sequence[float] = 15,
    ax: Any = None,
) -> Any:
    """Level sets of Phi over two variables, with the forbidden regions shaded and each run's path on top.

    A number of ``levels`` divides the picture into bands of equal area, so that a flat top shows too.
    """
    pyplot = _pyplot()
    sample = _sample(model, _two(variables), _two(spans), at, runs, points)
    ax = ax or pyplot.figure(layout="constrained").add_subplot()
    known = sample.values.compressed()
    if len(known) and np.ptp(known) > 0:
        heights = np.unique(np.quantile(known, np.linspace(0, 1, levels + 1))) if isinstance(levels, int) else levels
        colours = pyplot.get_cmap("Blues")(np.linspace(0.05, 0.6, len(heights) - 1))
        bands = ax.contourf(*sample.axes, sample.values.T, heights, colors=colours)
        ax.contour(*sample.axes, sample.values.T, heights, colors="#406080", linewidths=0.4, linestyles="solid")
        digits = 3 - int(np.floor(np.log10(np.ptp(known))))
        bar = ax.figure.colorbar(bands, ax=ax, format=pyplot.FuncFormatter(lambda v, _: f"{round(v, digits) + 0.0:g}"))
        bar.ax.set_title("Phi", fontsize="medium")
    for label, inside in sample.regions.items():
        ax.contourf(*sample.axes, inside.T * 1.0, [0.01, 1.5], colors=[_REGIONS[label]], zorder=0)
    return _finish(ax, sample, sample.names)


def surface(
    model: Any,
    variables: Sequence[Any] = (None, None),
    spans: Sequence[_Span | None] = (None, None),
    *,
    at: Any = None,
    runs: Any = None,
    points: int = 61,
    ax: Any = None,
) -> Any:
    """Phi as a surface over two variables, with the forbidden regions on the floor. ``ax`` must be a 3D Axes."""
    pyplot = _pyplot()
    sample = _sample(model, _two(variables), _two(spans), at, runs, points)
    ax = ax or pyplot.figure(layout="constrained").add_subplot(projection="3d")
    ax.computed_zorder = False  # so that paths are drawn over the surface
    grid, known = np.meshgrid(*sample.axes, indexing="ij"), sample.values.compressed()
    floor, top = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    for label, inside in sample.regions.items():
        ax.contourf(*grid, inside * 1.0, [0.01, 1.5], colors=[_REGIONS[label]], offset=floor)
    if len(known):
        ax.plot_surface(*grid, sample.values.filled(np.nan), cmap="viridis", rcount=points, ccount=points)
    ax.set_zlim(floor, top if top > floor else floor + 1)
    ax.set_zlabel("Phi")
    return _finish(ax, sample, sample.names)


def convergence(runs: Any, *, optimum: float | None = None, against: str = "iteration", ax: Any = None) -> Any:
    """Each run's value against "iteration", "lp_solves" or "seconds". A two-stage run shows its bound too.

    Given the ``optimum``, it shows the distance to it on a logarithmic scale, down to rounding error.
    """
    if against not in ("iteration", "lp_solves", "seconds"):
        raise ValueError(f"against={against!r} is invalid: it must be 'iteration', 'lp_solves' or 'seconds'.")
    ax = ax or _pyplot().figure(layout="constrained").add_subplot()
    lines = {}
    for colour, (label, history) in zip(cycle(_RUN_COLOURS), _histories(runs).items()):
        for key, name, style in ("value", label, "solid"), ("bound", f"{label}, bound", "dashed"):
            if key == "bound" and not (history and key in history[0]):
                continue
            values = np.array([row[key] for row in history])
            if optimum is not None:
                values = np.maximum(np.abs(values - optimum), 1e-16 * max(abs(optimum), 1.0))
            steps = [row[against] for row in history]
            (lines[name],) = ax.plot(
                steps, np.where(np.isfinite(values), values, np.nan), marker=".", color=colour, linestyle=style
            )
    ax.set_yscale("linear" if optimum is None else "log")
    ax.set(xlabel=against.replace("lp_solves", "LP solves"), ylabel="Phi" if optimum is None else "|Phi - optimum|")
    _legend(ax, lines)
    return ax


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot", "Plotting")


def _two(items: Sequence[Any]) -> list[Any]:
    items = list(items.values() if hasattr(items, "is_indexed") else items)  # type: ignore[attr-defined]
    if len(items) != 2:
        raise ValueError(f"This plot takes two variables and two spans, not {len(items)}.")
    return items


def _histories(runs: Any) -> dict[str, list[dict[str, Any]]]:
    if runs is None:
        return {}
    if hasattr(runs, "solver"):
        return {"iterates": runs.solver.history}
    pairs = runs.items() if isinstance(runs, Mapping) else ((f"run {k}", run) for k, run in enumerate(runs, 1))
    return {str(label): run.solver.history for label, run in pairs}


def _sample(model: Any, variables: list[Any], spans: list[_Span | None], at: Any, runs: Any, points: int) -> _Sample:
    """Evaluate Phi on a grid with so many points along each variable."""
    phi = model if isinstance(model, Phi) else Phi(model)
    reading, outer = phi._reading, phi._reading.program.outer
    chosen = _positions(phi, variables)
    names = [outer.names[k] for k in chosen]
    present = reading.present_x()
    x = vector(reading, at, np.where(np.isnan(present), phi.start, present), "argument at")
    paths = {
        label: np.array([[*(row["x"][name] for name in names), row["value"]] for row in history]).T
        for label, history in _histories(runs).items()
        if history
    }

    axes = []
    for axis, (k, span) in enumerate(zip(chosen, spans, strict=True)):
        if span is None:
            span = _default_span(outer, k, seen=np.concatenate([[x[k]], *(path[axis] for path in paths.values())]))
        if not -np.inf < span[0] < span[1] < np.inf:
            raise ValueError(f"The span {span} of {names[axis]} is invalid. Give (low, high), with low < high.")
        axes.append(np.linspace(*span, points))

    values, states = [], []
    for coordinates in product(*axes):
        x[chosen] = coordinates
        here = phi.at(x)
        values.append(here.value)
        states.append(f"inner LP {here.status}" if here.allowed or here.status == "undefined" else "outside X")
    state = np.reshape(states, [points] * len(axes))
    masked = np.ma.array(np.reshape(values, state.shape), mask=state != "inner LP optimal")
    regions = {label: state == label for label in _REGIONS if (state == label).any()}
    return _Sample(names, axes, masked, regions, paths)


def _positions(phi: Phi, variables: list[Any]) -> list[int]:
    """Where each axis's variable stands in x. None takes the first that no other axis has."""
    if len(phi.variables) < len(variables):
        raise ValueError(f"This plot needs {len(variables)} outer variables, but the model has {len(phi.variables)}.")
    named = [None if variable is None else position(phi._reading, variable) for variable in variables]
    spare = (k for k in range(len(phi.variables)) if k not in named)
    chosen = [next(spare) if k is None else k for k in named]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"{phi.variables[chosen[0]].name} was given for both axes. Choose two variables.")
    return chosen


def _default_span(outer: Outer, k: int, seen: Array) -> _Span:
    """A variable's bounds, or without them the range of the values seen, with a margin."""
    if 0 < outer.upper[k] - outer.lower[k] < np.inf:
        return outer.lower[k], outer.upper[k]
    margin = _MARGIN * np.ptp(seen) or outer.unit[k]
    return seen.min() - margin, seen.max() + margin


def _finish(ax: Any, sample: _Sample, labels: list[str]) -> Any:
    """Draw the runs, and label the picture."""
    from matplotlib.patches import Patch

    handles: dict[str, Any] = {label: Patch(color=_REGIONS[label]) for label in sample.regions}
    for colour, (label, path) in zip(cycle(_RUN_COLOURS), sample.paths.items()):
        path = path[: 3 if ax.name == "3d" else 2]
        (handles[label],) = ax.plot(*path, marker="o", markersize=3, linewidth=1.1, color=colour, zorder=5)
        ax.plot(*path[:, -1:], marker="*", markersize=11, color=colour, zorder=6)
    for limit, axis in zip((ax.set_xlim, ax.set_ylim), sample.axes, strict=False):
        limit(axis[0], axis[-1])
    ax.set_xlabel(labels[0], parse_math=False, usetex=False)
    ax.set_ylabel(labels[1], parse_math=False, usetex=False)
    _legend(ax, handles)
    return ax


def _legend(ax: Any, handles: dict[str, Any]) -> None:
    """Add a legend with the labels as plain text. Matplotlib would read $ as mathematics, and hide a leading _."""
    if handles:
        legend = ax.legend(list(handles.values()), ["label"] * len(handles), fontsize="small")
        for text, label in zip(legend.get_texts(), handles, strict=True):
            text.set(text=label, parse_math=False, usetex=False)
