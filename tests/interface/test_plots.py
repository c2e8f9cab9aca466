import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from published import thesis
from pyomo_maximin import Phi, plots
from reference import POSITIVE, game, solve


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_curve_has_phis_values_and_shades_each_forbidden_region(pyplot):
    m = game(
        lambda x, y: x[0] * y[0] + x[1], lambda x, y: [x[0] <= 2], lambda x: [x[0] <= 3], [1, 0], y_bounds=POSITIVE
    )
    ax = plots.curve(m, "game.x[0]", (-1, 4), at={"game.x[1]": 7}, points=6)
    assert ax.lines[0].get_ydata().tolist() == [None, 7, 7, 7, None, None]
    assert legend(ax) == ["outside X", "inner LP infeasible", "inner LP unbounded"]
    assert m.game.x[0].value == 1


@pytest.mark.parametrize("plot", [plots.contours, plots.surface])
def test_a_path_is_drawn_over_phi_in_the_order_asked(pyplot, plot):
    m = thesis()
    run = solve(m, method="steepest", max_iter=2)
    ax = plot(m, [m.game.x[2], "game.x[1]"], [(0, 6), None], runs=run, points=9)
    drawn = ax.lines[0].get_data_3d()[:2] if plot is plots.surface else ax.lines[0].get_data()
    assert np.array(drawn) == pytest.approx(np.array([(3, 1.05, 0.842625), (-12, 0.45, 0.505125)]))
    assert (ax.get_xlabel(), ax.get_xlim(), legend(ax)) == ("game.x[2]", (0, 6), ["inner LP infeasible", "iterates"])
    ax.figure.canvas.draw()


def test_convergence_shows_the_distance_to_the_optimum(pyplot):
    runs = {method: solve(thesis(), method=method) for method in ("steepest", "inertia")}
    ax = plots.convergence(runs, optimum=0, against="lp_solves")
    assert (legend(ax), ax.get_yscale()) == (list(runs), "log")
    assert ax.lines[1].get_xydata()[0].tolist() == [1, 756]


def test_names_stay_text(pyplot):
    m = thesis()
    m.game.add_component(r"$\price$", pyo.Var(initialize=0))
    m.game.inner.cost.expr += m.game.component(r"$\price$")
    ax = plots.curve(Phi(m), m.game.component(r"$\price$"), runs={r"_$\bad$": solve(m, max_iter=1)}, points=3)
    ax.figure.canvas.draw()  # either would be an error as mathematics
    assert legend(ax)[-1] == r"_$\bad$"


def test_bad_axes_are_named(pyplot):
    m = thesis()
    with pytest.raises(ValueError, match=r"game.inner.y\[1\] is not a free outer variable"):
        plots.curve(m, m.game.inner.y[1])
    with pytest.raises(ValueError, match="both axes"):
        plots.contours(m, ["game.x[1]", "game.x[1]"])


def test_without_matplotlib_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install \".\[plot\]\""):
        plots.curve(thesis())


def test_the_history_goes_into_pandas():
    frame = pytest.importorskip("pandas").json_normalize(solve(thesis(), method="steepest").solver.history)
    assert frame["x.game.x[1]"][:2].tolist() == pytest.approx([-12, 0.45])
