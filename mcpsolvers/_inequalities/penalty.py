"""The smoothed violation f = sum phi(w_i r_i), with phi = p for the 1-norm and p^2 / 2 for the 2-norm.

Here r is the vector of the inequalities' values, w > 0 scales the rows, and p(., beta) is a smooth plus
function. These are (3.2) and (3.3) of Chen's thesis, the second halved.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._reformulations.plus import PlusFunction
from .matrix import Array


@dataclass(frozen=True)
class Penalty:
    plus: PlusFunction
    norm: int
    beta: float
    weights: Array

    def value(self, r: Array) -> float:
        p = self.plus.value(self.weights * r, self.beta)
        return float(p.sum() if self.norm == 1 else 0.5 * (p @ p))

    def multipliers(self, r: Array) -> Array:
        """The gradient y >= 0 of f in r. The gradient in x is J'y."""
        scaled = self.weights * r
        y = self.weights * self.plus.derivative(scaled, self.beta)
        return y if self.norm == 1 else y * self.plus.value(scaled, self.beta)

    def curvatures(self, r: Array) -> Array:
        """The diagonal of the Hessian of f in r."""
        scaled = self.weights * r
        second = self.plus.second_derivative(scaled, self.beta)
        if self.norm == 2:
            second = (
                second * self.plus.value(scaled, self.beta) + self.plus.derivative(scaled, self.beta) ** 2
            )
        return self.weights**2 * second

    def worst(self, r: Array) -> float:
        """The largest scaled violation."""
        return float(np.max(self.weights * r))

    def damping(self, r: Array, y: Array) -> Array:
        """Curvatures of the natural size for each row, less for the rows that are far from active."""
        return self.weights**2 * (
            float(np.max(y / self.weights)) / (self.worst(r) + np.abs(self.weights * r))
        )
