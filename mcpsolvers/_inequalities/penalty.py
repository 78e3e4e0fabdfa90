"""The smoothed violation f = sum phi(w_i r_i), with phi = p for the 1-norm and p^2 / 2 for the 2-norm.

Here r is the vector of the inequalities' values, w > 0 scales the rows, and p(., beta) is a smooth plus
function. These are (3.2) and (3.3) of Chen's thesis, the second halved.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._reformulations.plus import PlusFunction
from .matrix import Array


@dataclass(frozen=True)
class Penalty:
    plus: PlusFunction
    norm: int
    beta: float
    weights: Array
    _latest: dict[str, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    def _smoothed(self, formula: str, r: Array) -> Array:
        """p or a derivative at w r. An iteration asks for them at one r many times, and never changes r."""
        if formula not in self._latest or self._latest[formula][0] is not r:
            self._latest[formula] = r, getattr(self.plus, formula)(self.weights * r, self.beta)
        return self._latest[formula][1]

    def value(self, r: Array) -> float:
        p = self._smoothed("value", r)
        return float(p.sum() if self.norm == 1 else 0.5 * (p @ p))

    def multipliers(self, r: Array) -> Array:
        """The gradient y >= 0 of f in r. The gradient in x is J'y."""
        y = self.weights * self._smoothed("derivative", r)
        return y if self.norm == 1 else y * self._smoothed("value", r)

    def curvatures(self, r: Array) -> Array:
        """The diagonal of the Hessian of f in r."""
        second = self._smoothed("second_derivative", r)
        if self.norm == 2:
            second = second * self._smoothed("value", r) + self._smoothed("derivative", r) ** 2
        return self.weights**2 * second

    def worst(self, r: Array) -> float:
        """The largest scaled violation."""
        return float(np.max(self.weights * r))

    def damping(self, r: Array, y: Array) -> Array:
        """Curvatures of the natural size for each row, less for the rows that are far from active."""
        return self.weights**2 * (
            float(np.max(y / self.weights)) / (self.worst(r) + np.abs(self.weights * r))
        )
