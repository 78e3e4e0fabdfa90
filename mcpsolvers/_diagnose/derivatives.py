"""A check of the user's Jacobian, or sparsity pattern, against differences of F.

A random direction shows the wrong rows, and bisection of that direction then finds a wrong entry.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np

from .._differences.directional import SlopeCheck, random_direction
from .._linalg.matrix import Vector
from .._reporting.findings import ERROR, Finding, finding
from .._reporting.names import counted
from .samples import Sample, Samples

# Well above the error of central differences, and below that of a slip in a formula.
_DERIVATIVE_RTOL = 1e-5
_NAMED_ENTRIES = 3


def wrong_derivatives(sampled: Samples) -> Iterator[Finding]:
    problem = sampled.user.problem
    if isinstance(problem.jac, str) and problem.jac != "cs" and problem.jac_sparsity is None:
        return
    # The given point is left out, because starts often lie on a kink or a bound.
    for sample in sampled.others:
        if sample.matrix is not None and (found := _Check(sampled, sample).finding()) is not None:
            yield found
            return


class _Check:
    def __init__(self, sampled: Samples, sample: Sample) -> None:
        assert sample.matrix is not None
        self._sampled, self._sample, self._matrix = sampled, sample, sample.matrix
        user, x = sampled.user, sample.x
        self._direction = random_direction(x, (user.lower, user.upper), sampled.random)
        single = np.array_equal(sample.f, sample.f.astype(np.float32))
        epsilon = float(np.finfo(np.float32).eps) if single else sys.float_info.epsilon
        self._slopes = SlopeCheck(user.fun, x, sample.f, self._reach(x), epsilon)

    def _reach(self, v: Vector) -> Vector:
        """|J| |v|, or an estimate of it for an operator."""
        if self._sample.entries is None:
            return self._matrix.scaled(np.ones(len(v)), v).row_norms()
        return np.asarray(abs(self._sample.entries) @ np.abs(v))

    def _compare(self, v: Vector, claimed: Vector | None = None) -> tuple[Vector, Vector]:
        """The differenced slope along v, and by how many times its uncertainty each row misses it."""
        claimed = self._matrix.matvec(v) if claimed is None else claimed
        slopes, misses = self._slopes.compare(v, claimed, self._reach(v), _DERIVATIVE_RTOL)
        return slopes, misses * (self._sampled.movable | self._sampled.equations)

    def _entry(self, row: int) -> tuple[int, float, float]:
        """The column of a wrong entry in this row, its given value and its differenced one."""
        columns = self._direction.nonzero()[0]
        while len(columns) > 1:
            halves = np.array_split(columns, 2)
            columns = max(halves, key=lambda half: self._compare(self._along(half))[1][row])
        j, v = int(columns[0]), self._along(columns)
        return j, self._matrix.matvec(v)[row] / v[j], self._compare(v)[0][row] / v[j]

    def _along(self, columns: Vector) -> Vector:
        v = np.zeros(len(self._direction))
        v[columns] = self._direction[columns]
        return v

    def finding(self) -> Finding | None:
        misses = self._compare(self._direction)[1]
        rows = (misses > 1).nonzero()[0]
        if not len(rows):
            return None
        names, examples, columns = self._sampled.names, [], set()
        for row in rows[np.argsort(-misses[rows], kind="stable")[:_NAMED_ENTRIES]]:
            j, given, differenced = self._entry(row)
            columns.add(j)
            examples.append(
                f"d({names.row(row)})/d({names.variable(j)}) is {given + 0.0:.6g}, "
                f"but differences give {differenced + 0.0:.6g}"
            )
        text = (
            f"The Jacobian disagrees with finite differences in {counted(len(rows), 'row')}: "
            f"{names.rows(rows)}. Near this point, {'; '.join(examples)}. {self._cause()}"
        )
        return finding("jacobian", ERROR, text.rstrip(), rows, np.array(list(columns)))

    def _cause(self) -> str:
        problem, v = self._sampled.user.problem, self._direction
        if isinstance(problem.jac, str):
            if problem.jac_sparsity is None:
                return 'F is not analytic, so jac="cs" does not apply.'
            return "An entry seems to be missing from jac_sparsity."
        for cause, claimed in (("transposed", self._matrix.rmatvec(v)), ("negated", -self._matrix.matvec(v))):
            if (self._compare(v, claimed)[1] <= 1).all():
                return f"It seems to be {cause}: entry [i, j] is the derivative of F[i] with respect to x[j]."
        return ""
