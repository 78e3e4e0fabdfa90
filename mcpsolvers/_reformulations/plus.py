"""Smooth approximations p(x, beta) of the plus function max(x, 0).

Take a probability density d and integrate d(x / beta) / beta twice. The result is convex, its slope
lies in [0, 1], and for every x and beta > 0

    -D2 beta <= p(x, beta) - max(x, 0) <= D1 beta,        p(0, beta) = D1 beta,

where D1 is the integral of |x| d(x) over x < 0 and D2 is the mean of d if that is positive, else 0.
The thesis also writes alpha for 1 / beta.

Each function below is evaluated as max(x, 0) plus a correction that depends on |x|, or piece by
piece, so nothing overflows and the tail at x << 0 keeps its relative accuracy.

Reference: C. Chen, Smoothing Methods in Mathematical Programming, PhD thesis, University of
Wisconsin-Madison, 1995, sections 2.3 and 2.4.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Formula = Callable[[Array, float], Array]

# exp(-t) is exactly zero beyond this t, so capping |x| / beta there changes no value.
_EXP_UNDERFLOW = 750.0


@dataclass(frozen=True)
class PlusFunction:
    """A smooth plus function.

    Wherever an option takes the name of one, it also takes any object with these five attributes,
    for example a ``types.SimpleNamespace``.

    Attributes
    ----------
    value, derivative, second_derivative : callable
        p and its derivatives in x. Each takes an array x and a float beta > 0, and works elementwise.
    D1, D2 : float
        The constants of ``-D2 * beta <= p(x, beta) - max(x, 0) <= D1 * beta``.
    """

    value: Formula
    derivative: Formula
    second_derivative: Formula
    D1: float
    D2: float


def _decay(x: Array, beta: float) -> Array:
    """exp(-|x| / beta)."""
    decay: Array = np.exp(np.minimum(np.abs(x), _EXP_UNDERFLOW * beta) / -beta)
    return decay


def _softplus(x: Array, beta: float) -> Array:
    return np.maximum(x, 0.0) + beta * np.log1p(_decay(x, beta))


def _sigmoid(x: Array, beta: float) -> Array:
    decay = _decay(x, beta)
    return np.where(x >= 0, 1.0, decay) / (1.0 + decay)


def _logistic_density(x: Array, beta: float) -> Array:
    decay = _decay(x, beta)
    return decay / (1.0 + decay) ** 2 / beta


def _chks_parts(x: Array, beta: float) -> tuple[Array, Array]:
    """r = sqrt(x^2 / 4 + beta^2), and r - |x| / 2 without the subtraction."""
    half = 0.5 * np.abs(x)
    root = np.hypot(half, beta)
    return root, beta * (beta / (root + half))


def _chks(x: Array, beta: float) -> Array:
    return np.maximum(x, 0.0) + _chks_parts(x, beta)[1]


def _chks_derivative(x: Array, beta: float) -> Array:
    root, excess = _chks_parts(x, beta)
    tail = 0.5 * excess / root
    return np.where(x >= 0, 1.0 - tail, tail)


def _chks_density(x: Array, beta: float) -> Array:
    root: Array = np.hypot(0.5 * x, beta)
    return 0.25 * (beta / root) ** 2 / root


@dataclass(frozen=True)
class _Uniform:
    """The plus function of the uniform density on [left, left + 1]: zero, a parabola, a line."""

    left: float

    def value(self, x: Array, beta: float) -> Array:
        slope = self.derivative(x, beta)
        return np.where(slope < 1.0, 0.5 * beta * slope * slope, x - (self.left + 0.5) * beta)

    def derivative(self, x: Array, beta: float) -> Array:
        slope: Array = np.minimum(np.maximum(x - self.left * beta, 0.0), beta) / beta
        return slope

    def second_derivative(self, x: Array, beta: float) -> Array:
        shifted = x - self.left * beta
        return np.where((shifted >= 0) & (shifted <= beta), 1.0 / beta, 0.0)


def _uniform(left: float) -> PlusFunction:
    pieces = _Uniform(left)
    return PlusFunction(pieces.value, pieces.derivative, pieces.second_derivative, left**2 / 2, left + 0.5)


SOFTPLUS = PlusFunction(_softplus, _sigmoid, _logistic_density, math.log(2.0), 0.0)
"""The neural network function beta log(1 + exp(x / beta)), Example 2.4.1."""

CHKS = PlusFunction(_chks, _chks_derivative, _chks_density, 1.0, 0.0)
"""Chen, Harker, Kanzow and Smale's (x + sqrt(x^2 + 4 beta^2)) / 2, Example 2.4.2."""

PINAR_ZENIOS = _uniform(0.0)
"""Pinar and Zenios's function, quadratic on [0, beta], Example 2.4.3."""

ZANG = _uniform(-0.5)
"""Zang's function, quadratic on [-beta / 2, beta / 2], Example 2.4.4."""

PLUS_FUNCTIONS: Mapping[str, PlusFunction] = MappingProxyType(
    {"softplus": SOFTPLUS, "chks": CHKS, "pinar-zenios": PINAR_ZENIOS, "zang": ZANG}
)


def plus_function(choice: object) -> PlusFunction:
    """The plus function that an option names, or the user's own after a check of its constants.

    Raises
    ------
    ValueError
        If `choice` is neither a key of `PLUS_FUNCTIONS` nor an object like a `PlusFunction`.
    """
    if isinstance(choice, str) and choice in PLUS_FUNCTIONS:
        return PLUS_FUNCTIONS[choice]
    formulas = [getattr(choice, name, None) for name in ("value", "derivative", "second_derivative")]
    value, derivative, second_derivative = formulas
    if not (callable(value) and callable(derivative) and callable(second_derivative)):
        raise ValueError(
            f"A smooth plus function is one of {', '.join(map(repr, PLUS_FUNCTIONS))}, or an object with "
            "the functions value, derivative and second_derivative of (x, beta) and the constants D1 and "
            f"D2; got {choice!r}."
        )
    return PlusFunction(
        value, derivative, second_derivative, _constant(choice, "D1"), _constant(choice, "D2")
    )


def _constant(choice: object, name: str) -> float:
    constant = getattr(choice, name, None)
    if not isinstance(constant, (int, float, np.integer, np.floating)) or not 0 <= constant < math.inf:
        raise ValueError(f"A smooth plus function needs a finite constant {name} >= 0; got {constant!r}.")
    return float(constant)
