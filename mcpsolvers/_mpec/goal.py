"""What the search minimises, and when one equilibrium is better than another."""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Vector, largest, norm
from .equilibria import Model, Point
from .pieces import SLOPE_NOISE, Tangent

# Relative to the size of the objective, a smaller gain may be the rounding of x. The size of an output is
# that of its terms, or its change over one unit of p.
_OBJECTIVE_RTOL = 1e-12
_FEASIBILITY_RTOL = 1e-11
# A violation has to reach zero, so a smaller relative gain is no progress.
_VIOLATION_RTOL = 1e-6


class Goal:
    """The leader's problem, with the scales that it has at one point.

    `program` gives the objective and the scaled constraints, which must be zero or not negative.
    """

    def __init__(self, model: Model, point: Point, gradients: Vector) -> None:
        self._terms = model.output_terms
        self._leader, self.is_equality = model.leader, model.leader.is_equality[1:]
        slopes = np.abs(gradients[1:]).max(axis=1, initial=0.0)
        sizes = np.maximum(self._terms[1:], slopes)
        self._tolerances = _FEASIBILITY_RTOL * sizes
        scales = np.where(slopes > SLOPE_NOISE * sizes, slopes, sizes)
        self.scales = np.concatenate([[1.0], np.where(scales > 0, scales, 1.0)])
        self.slope_noise = SLOPE_NOISE * float(self._terms[0])
        self._objective_size = max(float(self._terms[0]), largest(gradients[0]))

    def is_feasible(self, point: Point) -> bool:
        return bool((np.abs(self._leader.violations(point.values)) <= self._tolerances).all())

    def is_reached(self, point: Point) -> bool:
        return False

    def program(self, point: Point) -> Vector:
        return np.asarray(point.values / self.scales)

    def jacobian(self, tangent: Tangent) -> Vector:
        gradients = tangent.gradients.copy()
        gradients[1:][np.abs(gradients[1:]) <= SLOPE_NOISE * self._terms[1:, None]] = 0.0
        return np.asarray(gradients / self.scales[:, None])

    def noise(self, point: Point) -> float:
        """A smaller change of the objective is no gain."""
        return _OBJECTIVE_RTOL * max(self._objective_size, abs(float(point.values[0])))

    def gain(self, point: Point, other: Point | None) -> float:
        """How much better `other` is, in multiples of the noise. Minus infinity if it is not allowed."""
        if other is None or not self._allows(other):
            return -np.inf
        return float(self.program(point)[0] - self.program(other)[0]) / (self.noise(point) or 1e-300)

    def _allows(self, point: Point) -> bool:
        return self.is_feasible(point)


class Feasibility(Goal):
    """The sum of the squared violations, without constraints. It leads to a point where `Goal` can begin."""

    def __init__(self, model: Model, point: Point, gradients: Vector, scales: Vector | None) -> None:
        """It keeps the `scales` of an earlier point, since with changing weights a search could cycle."""
        super().__init__(model, point, gradients)
        if scales is not None:
            self.scales = scales
        self.is_equality = np.zeros(0, dtype=bool)
        violations = np.abs(self._scaled_violations(point))
        self.slope_noise = SLOPE_NOISE * float(violations @ (self._terms / self.scales)[1:])

    def _scaled_violations(self, point: Point) -> Vector:
        return np.asarray(self._leader.violations(point.values) / self.scales[1:])

    def is_reached(self, point: Point) -> bool:
        # With a margin, since the tolerances change with the point.
        return bool((np.abs(self._leader.violations(point.values)) <= 0.1 * self._tolerances).all())

    def program(self, point: Point) -> Vector:
        return np.array([0.5 * norm(self._scaled_violations(point)) ** 2])

    def jacobian(self, tangent: Tangent) -> Vector:
        return np.atleast_2d(self._scaled_violations(tangent.point) @ super().jacobian(tangent)[1:])

    def noise(self, point: Point) -> float:
        return _VIOLATION_RTOL * float(self.program(point)[0])

    def _allows(self, point: Point) -> bool:
        return True
