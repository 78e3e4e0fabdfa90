"""The two levels of an MPEC as guarded functions of x and p, which are called only within their bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._api.prepared import Prepared
from .._api.solve import solve_prepared
from .._core.driver import Clock
from .._core.records import TARGET_TOLERANCE, Outcome
from .._differences import ColumnColouring, SparsityNote, differences_for
from .._differences.directional import Box, Function
from .._linalg.conversion import MatrixReader, as_array
from .._linalg.matrix import Matrix, Vector, finite, largest
from .._model.evaluator import UNDEFINED, UserSystem, guarded
from .._model.inputs import as_bounds
from .._model.problem import Problem

# A warm solve that takes this many times the iterations of the first has most likely no solution to find.
_TRIAL_ITERATION_FACTOR = 3
_MIN_TRIAL_ITERATIONS = 80


class Follower:
    """The equilibrium problem. `problem` holds its F for the p that was last given to `choose`.

    `bounds` is None if those of `problem` hold for every p. `jac_p(x, p)` may be None too.
    """

    def __init__(
        self,
        problem: Problem,
        prepared: Prepared,
        choose: Callable[[Vector], None],
        bounds: Callable[[Vector], Any] | None,
        jac_p: Callable[[Vector, Vector], Any] | None,
    ) -> None:
        self.problem, self.jac_p, self.n = problem, jac_p, len(problem.x0)
        self._prepared, self._choose, self._bounds = prepared, choose, bounds
        self.has_moving_bounds = bounds is not None
        self._system = system = UserSystem(problem, prepared.options.equations, prepared.structure)
        self.equations = np.zeros(self.n, dtype=bool) if system.equations is None else system.equations
        self.scheme = "cs" if problem.jac == "cs" else "3-point" if isinstance(problem.jac, str) else None
        """Of the differences in x, or None if the user's Jacobian serves."""
        self._reader, self._pattern = MatrixReader(self.n), problem.jac_sparsity
        if self.scheme is not None and self._pattern is not None:
            pattern = as_array(self._pattern, (self.n, self.n), "jac_sparsity")
            self._pattern = ColumnColouring(pattern, spare_dense_rows=True)
        self.tol = TARGET_TOLERANCE if prepared.tol is None else prepared.tol
        self.clock = Clock(math.inf)
        self.solves = 0
        self._trial_iterations: int | None = None

    @property
    def precision(self) -> float:
        return self._system.precision

    def box(self, p: Vector) -> Box | None:
        """None if the bounds are undefined or cross, as a negative capacity makes them."""
        if self._bounds is None:
            return self.problem.bounds
        if (stated := guarded(self._bounds, p)) is UNDEFINED:
            return None
        try:
            return as_bounds(stated, self.n)
        except ValueError:
            return None

    def fun(self, x: Vector, p: Vector) -> Vector | None:
        self.clock.check()
        self._choose(p)
        return self._system.fun(x)

    def jac(self, x: Vector, p: Vector, box: Box, units: Vector) -> Matrix | None:
        """By differences in these units of x, if the user gave none."""
        # Evaluating F also renews a Jacobian that comes with it.
        if (f := self.fun(x, p)) is None:
            return None
        calls = self._system.calls
        if self.scheme is None:
            inside = np.clip(x, box[0] + 1e-10 * units, box[1] - 1e-10 * units).clip(*box)
            return calls.jac(x) or calls.jac(inside, repair=True)

        def scaled(u: Vector) -> Vector | None:
            return self.fun(u * units, p)

        note = self._prepared.structure.sparsity or SparsityNote()
        scaled_box = box[0] / units, box[1] / units
        differences = differences_for(scaled, self.scheme, scaled_box, self._pattern, note, exact=True)
        differences.allow_for(calls.precision)
        matrix = self._reader.read(differences(x / units, f), repair=True)
        return None if matrix is None else matrix.scaled(np.ones(self.n), 1 / units)

    def solve(self, start: Vector, p: Vector, box: Box) -> Outcome:
        self.clock.check()
        self._choose(p)
        self.solves += 1
        maxiter = self._trial_iterations or self._prepared.options.maxiter
        prepared = self._prepared.limited(maxiter, self.clock.seconds_left())
        problem = self.problem._changed(x0=start, bounds=box if self.has_moving_bounds else None)
        outcome = solve_prepared(prepared, problem)
        if not outcome.success:
            self.clock.check()
            self._trial_iterations = self._trial_iterations or _TRIAL_ITERATION_FACTOR * _MIN_TRIAL_ITERATIONS
        elif self._trial_iterations is None:
            self._trial_iterations = max(_MIN_TRIAL_ITERATIONS, _TRIAL_ITERATION_FACTOR * outcome.nit)
        return outcome

    def residual(self, x: Vector, f: Vector, box: Box) -> float:
        """The natural residual, as the solver measures it."""
        return largest(np.where(self.equations, f, np.minimum(np.maximum(f, x - box[1]), x - box[0])))


class Output(NamedTuple):
    """The objective or a constraint. `jac(x, p)` returns the derivatives by x and by p, or is None."""

    name: str
    fun: Callable[[Vector, Vector], Any]
    jac: Callable[[Vector, Vector], Any] | None = None
    is_equality: bool = False
    row_names: Sequence[str] = ()


class Leader:
    """The objective and then the constraints as one vector of outputs, and the bounds on p."""

    def __init__(self, outputs: Sequence[Output], box: Box) -> None:
        self._outputs, self.box = outputs, box
        self.has_jacobians = all(output.jac is not None for output in outputs)
        self.evaluations = 0
        self._sizes: list[int] = []
        self.is_equality: Vector = np.zeros(0, dtype=bool)
        """By output, once they have been evaluated."""

    def violations(self, values: Vector) -> Vector:
        """By constraint, with the sign of its value."""
        return np.where(self.is_equality, values, np.minimum(values, 0.0))[1:]

    def name(self, index: int) -> str:
        for output, size in zip(self._outputs, self._sizes, strict=True):
            if index < size:
                if output.row_names:
                    return output.row_names[index]
                return output.name if size == 1 else f"{output.name}[{index}]"
            index -= size
        raise IndexError(index)

    def values(self, x: Vector, p: Vector) -> Vector | None:
        """None where one of them is undefined."""
        self.evaluations += 1
        parts = []
        for output in self._outputs:
            if (value := guarded(output.fun, x.copy(), p)) is UNDEFINED:
                return None
            if (array := np.ravel(value)).dtype.kind not in "fiuc":
                raise TypeError(f"{output.name} must return numbers, not {value!r}")
            parts.append(array)
        sizes = [len(part) for part in parts]
        if sizes[0] != 1:
            raise ValueError(f"the objective must return one number, not {sizes[0]}")
        if not self._sizes:
            self._sizes = sizes
            self.is_equality = np.repeat([output.is_equality for output in self._outputs], sizes)
        if sizes != self._sizes:
            raise ValueError("each constraint must return the same number of values at every point")
        values = np.concatenate(parts)
        return None if values.imag.any() or not finite(values.real) else values.real.astype(float)

    def jacobians(self, x: Vector, p: Vector) -> tuple[Vector, Vector] | None:
        """By x and by p, with a row for each output. None if they were not given, or are undefined."""
        by_x, by_p = [], []
        for output, size in zip(self._outputs, self._sizes, strict=True):
            if output.jac is None or (pair := guarded(output.jac, x.copy(), p)) is UNDEFINED:
                return None
            try:
                first, second = (part.toarray() if hasattr(part, "toarray") else part for part in pair)
                by_x.append(np.asarray(first, dtype=float).reshape(size, len(x)))
                by_p.append(np.asarray(second, dtype=float).reshape(size, len(p)))
            except (TypeError, ValueError):
                raise ValueError(
                    f"the derivative of {output.name} must be a pair: one array by x, of shape "
                    f"{(size, len(x))}, and one by p, of shape {(size, len(p))}"
                ) from None
        both = np.vstack(by_x), np.vstack(by_p)
        return both if all(map(finite, both)) else None


def extrapolated(function: Function, x: Vector, box: Box) -> Vector | None:
    """The function at x, or outside the box the parabola through three of its values within.

    A piece is continued a little beyond its boundary, where the user's function may be undefined.
    """
    nearest = np.minimum(np.maximum(x, box[0]), box[1])
    if not len(outside := (nearest != x).nonzero()[0]):
        return function(x)
    overshoot = x - nearest
    spacing = min(1.0, np.min((box[1] - box[0])[outside] / np.abs(2 * overshoot[outside])))
    if spacing == 0:
        return None
    first, second, third = (function((nearest - k * spacing * overshoot).clip(*box)) for k in range(3))
    if first is None or second is None or third is None:
        return None
    t = 1 / spacing
    return np.asarray(first + t * (first - second) + 0.5 * t * (t + 1) * (first - 2 * second + third))
