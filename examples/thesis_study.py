"""The computational study in chapter 3 of S. Charnyi's thesis, repeated.

    python examples/thesis_study.py [folder]

It prints both sets of results. Given a folder, it also draws the counterparts of the figures there.
"""

import sys
from pathlib import Path

import pyomo.environ as pyo
from thesis import build

from pyomo_maximin import Phi, plots

# Each run's options, and what the thesis reports: iterations, x and value.
RUNS = {
    "proportional 0.1": ({"method": "steepest", "step_size": 0.1}, (28, 6.25e-5, 2.395e-4, -3.9e-7)),
    "dichotomy": ({"method": "steepest", "step_rule": "dichotomy"}, (50, 0.35007, 0.49507, -0.38662)),
    "fixed 0.4": ({"method": "steepest", "step_rule": "fixed", "step_size": 0.4}, (50, 0.074678, 0.098967, -0.44836)),
    "inertia": ({"method": "inertia"}, (14, 2.13e-5, 5.485e-6, -1.0602e-7)),
    "inertia, no factor": ({"method": "inertia", "step_factor": 1}, None),
    "scan": ({"method": "steepest", "step_rule": "scan"}, None),
    "doubling": ({"method": "steepest", "step_rule": "doubling"}, None),
    "subgradient": ({"method": "subgradient"}, None),
    "bundle": ({"method": "bundle"}, None),
    "default": ({}, None),
}


def run_all():
    solver = pyo.SolverFactory("maximin", tol=1e-3, max_iter=50)
    return {name: solver.solve(build(), **options) for name, (options, _) in RUNS.items()}


def print_table(runs):
    def line(name, source, iterations, x1, x2, value, ending=""):
        print(f"{name:20}{source:8}{iterations:5}{x1:13.5g}{x2:13.5g}{value:13.5g}  {ending}".rstrip())

    print(f"{'last iterate':28}{'steps':>5}{'x[1]':>13}{'x[2]':>13}{'Phi':>13}  status")
    for name, results in runs.items():
        last = results.solver.history[-1]
        line(name, "here", last["iteration"], *last["x"].values(), last["value"], results.solver.termination_condition)
        if RUNS[name][1]:
            line("", "thesis", *RUNS[name][1])


def draw(runs, folder):
    from matplotlib import pyplot

    def save(figure, name):
        figure.savefig(folder / f"{name}.png", dpi=100)
        pyplot.close(figure)

    phi, wide, close = Phi(build()), [(-4, 4)] * 2, [(-0.5, 0.5)] * 2
    folder.mkdir(parents=True, exist_ok=True)

    figure = pyplot.figure(figsize=(15, 4.5), layout="constrained")  # figures 1 to 4
    plots.surface(phi, spans=wide, ax=figure.add_subplot(131, projection="3d")).view_init(30, 60)
    plots.contours(phi, spans=wide, ax=figure.add_subplot(132))
    plots.contours(phi, spans=close, ax=figure.add_subplot(133))
    save(figure, "phi")

    zooms = {  # the thesis's pairs of figures: each whole path, and its end
        "proportional 0.1": [(-0.1, 0.7), (-0.1, 1.1)],
        "dichotomy": [(0.3, 1.1), (0.6, 1.4)],
        "fixed 0.4": [(-0.6, 0.6), (-0.4, 0.8)],
        "inertia": [(-0.3, 0.7), (-0.3, 1.1)],
    }
    figure, rows = pyplot.subplots(4, 2, figsize=(12, 14), layout="constrained")
    for (name, zoom), axes in zip(zooms.items(), rows, strict=True):
        for spans, ax in zip(([(-13, 5), (-0.5, 5)], zoom), axes, strict=True):
            plots.contours(phi, spans=spans, runs={name: runs[name]}, points=61, ax=ax)
    save(figure, "examples")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    shown = {name: runs[name] for name in ("proportional 0.1", "inertia", "dichotomy")}
    plots.contours(phi, spans=[(-0.25, 0.9), (-0.2, 1.2)], runs=shown, ax=left)
    plots.convergence(shown | {name: runs[name] for name in ("fixed 0.4", "default")}, optimum=0, ax=right)
    save(figure, "trajectories")


if __name__ == "__main__":
    runs = run_all()
    print_table(runs)
    if sys.argv[1:]:
        draw(runs, Path(sys.argv[1]))
