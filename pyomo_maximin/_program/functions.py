"""The smooth functions of one argument, each with its first and second derivative."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pyomo_maximin._program.arrays import Array

_LN10 = np.log(10.0)

_Derivative: TypeAlias = Callable[[Array, Array], Array]

#: name -> (f(u), f'(u, f), f''(u, f)), under Pyomo's names. sqrt is read as a power.
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], _Derivative, _Derivative]] = {
    "exp": (np.exp, lambda u, f: f, lambda u, f: f),
    "log": (np.log, lambda u, f: 1 / u, lambda u, f: -1 / u**2),
    "log10": (np.log10, lambda u, f: 1 / (_LN10 * u), lambda u, f: -1 / (_LN10 * u**2)),
    "sin": (np.sin, lambda u, f: np.cos(u), lambda u, f: -f),
    "cos": (np.cos, lambda u, f: -np.sin(u), lambda u, f: -f),
    "tan": (np.tan, lambda u, f: 1 + f**2, lambda u, f: 2 * f * (1 + f**2)),
    "asin": (np.arcsin, lambda u, f: (1 - u**2) ** -0.5, lambda u, f: u * (1 - u**2) ** -1.5),
    "acos": (np.arccos, lambda u, f: -((1 - u**2) ** -0.5), lambda u, f: -u * (1 - u**2) ** -1.5),
    "atan": (np.arctan, lambda u, f: 1 / (1 + u**2), lambda u, f: -2 * u / (1 + u**2) ** 2),
    "sinh": (np.sinh, lambda u, f: np.cosh(u), lambda u, f: f),
    "cosh": (np.cosh, lambda u, f: np.sinh(u), lambda u, f: f),
    "tanh": (np.tanh, lambda u, f: 1 - f**2, lambda u, f: -2 * f * (1 - f**2)),
    "asinh": (np.arcsinh, lambda u, f: (u**2 + 1) ** -0.5, lambda u, f: -u * (u**2 + 1) ** -1.5),
    "acosh": (np.arccosh, lambda u, f: (u**2 - 1) ** -0.5, lambda u, f: -u * (u**2 - 1) ** -1.5),
    "atanh": (np.arctanh, lambda u, f: 1 / (1 - u**2), lambda u, f: 2 * u / (1 - u**2) ** 2),
}
