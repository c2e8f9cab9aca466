"""The example of an integer follower under a leader's own objective."""

import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest


def test_product_line():
    """Whole worths give whole optimal prices, so trying those finds the optimum."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "product_line.py"))
    prices = np.pad(np.indices([51] * 3).reshape(3, -1).T, ((0, 0), (0, 1)))
    revenue = 0
    for kind, count in example["VISITORS"].items():
        surplus = np.array([*example["WORTH"][kind], 0]) - prices
        revenue += count * np.where(surplus == surplus.max(axis=1, keepdims=True), prices, 0).max(axis=1)
    assert pyo.value(example["m"].revenue) == pytest.approx(revenue.max())
