"""The choice of a direct solver for a sparse matrix. It depends on the matrices alone, never on the clock.

A narrow band goes to LAPACK, and so does a matrix that is tiny or whose factors are nearly full. The rest is
factored with static pivoting, in an ordering found once for the pattern, so that the cost is known
beforehand; refinement repairs what that loses. If it cannot, partial pivoting is used, but only where the
worst fill that it could cause is affordable. Otherwise a maximum-product matching first puts large entries on
the diagonal.

The diagonal is always shifted slightly and irregularly, so that no pivot vanishes. Refinement takes the shift
out again, and a residual that stays large means singular.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .analysis import SymbolicAnalysis, analysis_of, experience_with
from .backends import Backend, Operand
from .backends.lapack import Banded, Full
from .backends.qdldl import Qdldl
from .context import current_context, within_memory
from .matrix import Solve, Vector, finite, largest, singular
from .pattern import Pattern, PermutedRows
from .refinement import Refined, refined

B = TypeVar("B", bound=Backend)

_LAPACK = (Banded, Full)

# Up to this order, threshold pivoting costs less than refinement.
_MAX_THRESHOLD_PIVOTING_ORDER = 600
# A row or column with no larger entry is empty: its reciprocal would overflow.
_EMPTY_LINE_NORM = 1e-280
# A diagonal entry below this fraction of its column is a poor pivot.
_WEAK_PIVOT_RATIO = 1e-3
# Shifts of a diagonal entry, relative to its column: near the root of the machine epsilon where it is too
# small for a pivot, and a few roundings elsewhere.
_TINY_PIVOT_SHIFT = 1e-9
_MIN_SHIFT = 1e-14
# After so many failures of static pivoting, a solve no longer tries it first.
_MAX_STATIC_FAILURES = 2
# Relative residuals: the target of refinement, one that calls for no other factors, and the largest that is
# of use to a Newton step.
_TARGET_RESIDUAL = 1e-11
_GOOD_RESIDUAL = 1e-8
_USABLE_RESIDUAL = 1e-3
# rslab's factors are compared with SciPy's if their error is above this, in a matrix of order one. That
# doubles the cost, so it is done only a few times.
_SUSPECT_ERROR = 0.1
_MAX_COMPARISONS = 3


class Sparse(Protocol):
    """What a factorization needs of a sparse matrix."""

    n: int
    pattern: Pattern
    data: Vector

    def matvec(self, v: Vector) -> Vector: ...
    def row_norms(self, order: float = ...) -> Vector: ...
    def column_norms(self, order: float = ...) -> Vector: ...
    def scaled(self, rows: Vector, columns: Vector | None = ...) -> Sparse: ...


class Factors(NamedTuple):
    backend: type[Backend]
    solve: Solve


def choose(pattern: Pattern, operand: Operand, *candidates: type[Backend]) -> Factors | None:
    """Factor with the cheapest of these back ends that the option `factorizer` allows and that succeeds."""
    context, unsuited = current_context(), experience_with(operand.analysis).unsuited
    option, earlier_shortage = context.factorizer, context.shortage
    costs = {
        kind: backend_for(pattern, kind).cost(operand)
        for kind in candidates
        if kind not in unsuited
        and (option != "scipy" or kind.library == "scipy")
        and (option != "fast" or kind not in _LAPACK)
    }
    for kind in sorted((kind for kind in costs if costs[kind] < math.inf), key=costs.__getitem__):
        if (solve := within_memory(partial(backend_for(pattern, kind).factor, operand))) is not None:
            context.shortage = earlier_shortage
            return Factors(kind, solve)
    return None


def _static_backends(with_extra: bool = True) -> tuple[type[Backend], ...]:
    """Those for static pivoting. Loading them takes longer than QDLDL needs for a small program."""
    from .backends.multifrontal import Multifrontal
    from .backends.rslab import Rslab
    from .backends.superlu import SuperLU

    return (SuperLU, Multifrontal, Rslab) if with_extra else (SuperLU, Multifrontal)


def backend_for(pattern: Pattern, kind: type[B]) -> B:
    if kind.__name__ not in pattern.analysis:
        pattern.analysis[kind.__name__] = kind()
    backend: B = pattern.analysis[kind.__name__]
    return backend


def factorize(matrix: Sparse) -> Solve:
    """Solves that can be trusted, for any matrix."""
    if not finite(matrix.data):
        return singular
    pivoted = choose(matrix.pattern, Operand(analysis_of(matrix.pattern), matrix.data), *_LAPACK)
    return _Checked(matrix).solve if pivoted is None else pivoted.solve


def factorize_regular(matrix: Sparse, signs: Vector | None) -> Solve:
    """Unchecked solves, for a matrix that needs no pivoting. `signs` for its rows make it symmetric."""
    if not finite(matrix.data):
        return singular
    pattern, analysis = matrix.pattern, analysis_of(matrix.pattern)
    # These two need neither scaling nor the elimination tree, which can cost as much as their factors.
    if signs is not None and (
        found := choose(pattern, _jittered(matrix, signs, None, symmetric=True), Qdldl)
    ):
        return _unscaled(found.solve, signs)
    if found := choose(pattern, Operand(analysis, matrix.data), *_LAPACK):
        return found.solve
    columns = 1 / np.sqrt(np.maximum(matrix.row_norms(), 1e-300))
    rows = columns if signs is None else signs * columns
    operand = _jittered(matrix, rows, columns, symmetric=signs is not None)
    if (found := choose(pattern, operand, *_static_backends())) is None:
        return singular
    solve = _cross_checked(pattern, operand, found) if found.backend.library == "rslab" else found.solve
    return _unscaled(solve, rows, columns)


def _jittered(matrix: Sparse, rows: Vector, columns: Vector | None, symmetric: bool) -> Operand:
    """The scaled entries, with the diagonal's last bits perturbed so that a pivot seldom cancels exactly."""
    analysis, values = analysis_of(matrix.pattern), matrix.scaled(rows, columns).data
    values[matrix.pattern.diagonal] *= 1 + 1e-15 * analysis.jitter
    return Operand(analysis, values, symmetric=symmetric)


def _unscaled(scaled_solve: Solve, rows: Vector, columns: Vector | float = 1.0) -> Solve:
    def solve(rhs: Vector) -> Vector | None:
        y = scaled_solve(rows * rhs)
        return x if y is not None and finite(x := columns * y) else None

    return solve


def _cross_checked(pattern: Pattern, operand: Operand, by_rslab: Factors) -> Solve:
    """rslab's factors, unless they fail on a known solution where SciPy's do far better.

    Its 2 by 2 pivots can lose every digit of a matrix that is safe for pivots on the diagonal.
    """
    experience = experience_with(operand.analysis)
    if experience.rslab_comparisons >= _MAX_COMPARISONS:
        return by_rslab.solve

    def product(v: Vector) -> Vector:
        return np.add.reduceat(operand.values * v.take(pattern.indices), pattern.indptr[:-1])

    rhs = product(operand.analysis.jitter)

    def error(solve: Solve) -> float:
        return math.inf if (x := solve(rhs)) is None else largest(product(x) - rhs)

    if (rslab_error := error(by_rslab.solve)) <= _SUSPECT_ERROR:
        return by_rslab.solve
    experience.rslab_comparisons += 1
    other = choose(pattern, operand, *_static_backends(with_extra=False))
    current_context().shortage = None
    if other is None or rslab_error < 30 * error(other.solve):
        return by_rslab.solve
    experience.unsuited.add(by_rslab.backend)
    return other.solve


class _Checked:
    """Factors of the matrix with scaled rows and a shifted diagonal, and refinement towards the true one.

    The pivoting strategies are tried in turn, until the residual of a solve is small.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix, self._pattern, self._analysis = matrix, matrix.pattern, analysis_of(matrix.pattern)
        norms = matrix.row_norms()
        self._weights = 1 / np.maximum(norms, _EMPTY_LINE_NORM)
        scaled = matrix.scaled(self._weights)
        self._values, self._column_norms = scaled.data, scaled.column_norms()
        has_empty_line = min(norms.min(), self._column_norms.min()) <= _EMPTY_LINE_NORM
        # Functions, not bound methods: a cycle would keep the factors alive.
        self._strategies = [] if has_empty_line else [*self._strategies_to_try(), _Checked._static_by_scipy]
        self._solve: Solve | None = None
        self._has_used_rslab = False

    def _strategies_to_try(self) -> list[Callable[[_Checked], Solve | None]]:
        static, matched = _Checked._static, [_Checked._with_last_matching, _Checked._with_new_matching]
        # Static pivoting suits a quasi-definite matrix at any size, and row exchanges would fill it.
        if self._pattern.quasi_definite:
            return [static]
        if current_context().factorizer == "fast":
            return [static, *matched]
        if self._pattern.n <= _MAX_THRESHOLD_PIVOTING_ORDER:
            return [_Checked._with_threshold_pivoting]
        others: list[Callable[[_Checked], Solve | None]] = [_Checked._with_partial_pivoting, *matched]
        weak = np.abs(self._values.take(self._pattern.diagonal)) < _WEAK_PIVOT_RATIO * self._column_norms
        has_failed = experience_with(self._analysis.root).static_failures >= _MAX_STATIC_FAILURES
        # Elimination fills a weak diagonal only where the pattern is symmetric.
        if has_failed or (weak.any() and not self._analysis.is_mostly_symmetric):
            return others
        return [static, *others]

    def _shifted(self, analysis: SymbolicAnalysis, values: Vector, shift: float) -> Operand:
        """An entry of the diagonal that can serve as a pivot gets only the least shift."""
        values, positions = values.copy(), analysis.pattern.diagonal
        diagonal, sizes = values.take(positions), self._column_norms
        shifts = np.where(np.abs(diagonal) < shift * sizes, shift, _MIN_SHIFT)
        values[positions] = diagonal + np.copysign(shifts * sizes * analysis.jitter, diagonal + 0.0)
        return Operand(analysis, values, tiny_pivots=self._pattern.quasi_definite or self._has_used_rslab)

    def _static(self, with_extra: bool = True) -> Solve | None:
        operand = self._shifted(self._analysis, self._values, _TINY_PIVOT_SHIFT)
        if (found := choose(self._pattern, operand, *_static_backends(with_extra))) is None:
            return None
        self._has_used_rslab = found.backend.library == "rslab"
        return found.solve

    def _static_by_scipy(self) -> Solve | None:
        return self._static(with_extra=False) if self._has_used_rslab else None

    def _with_threshold_pivoting(self) -> Solve | None:
        from .backends.superlu import SuperLU

        operand = self._shifted(self._analysis, self._values, _MIN_SHIFT)
        return backend_for(self._pattern, SuperLU).factor_with_threshold_pivoting(operand)

    def _with_partial_pivoting(self) -> Solve | None:
        from .backends.superlu import SuperLU

        operand = self._shifted(self._analysis, self._values, _MIN_SHIFT)
        if (solve := backend_for(self._pattern, SuperLU).factor_with_partial_pivoting(operand)) is not None:
            # No other strategy is more stable.
            self._strategies.clear()
        return solve

    def _with_new_matching(self) -> Solve | None:
        from .matching import max_product_matching

        rows = max_product_matching(self._pattern, self._values)
        matched = None if rows is None else PermutedRows(self._pattern, self._values, rows)
        experience_with(self._analysis).matched = matched
        return self._with_matching(matched)

    def _with_last_matching(self) -> Solve | None:
        return self._with_matching(experience_with(self._analysis).matched)

    def _with_matching(self, matched: PermutedRows | None) -> Solve | None:
        if matched is None or (moved := matched.values(self._values)) is None:
            return None
        if not moved.take(matched.pattern.diagonal).all():
            return None
        operand = self._shifted(analysis_of(matched.pattern), moved, _MIN_SHIFT)
        found = choose(matched.pattern, operand, *_static_backends())
        return None if found is None else lambda rhs: found.solve(rhs.take(matched.rows))

    def solve(self, rhs: Vector) -> Vector | None:
        if rhs.ndim == 2:
            columns = [self.solve(column) for column in rhs.T]
            return None if any(x is None for x in columns) else np.array(columns).reshape(rhs.T.shape).T
        best = self._refined(self._solve, rhs)
        while (
            self._strategies and not _is_within(best, _GOOD_RESIDUAL) and current_context().shortage is None
        ):
            strategy = self._strategies.pop(0)
            is_last_resort = strategy in (_Checked._with_new_matching, _Checked._static_by_scipy)
            # Those cost too much for a few more digits.
            if is_last_resort and _is_within(best, _USABLE_RESIDUAL):
                break
            solve = within_memory(partial(strategy, self))
            other = self._refined(solve, rhs)
            if other is not None and (best is None or other.error < best.error):
                if best is not None and other.error <= _GOOD_RESIDUAL:
                    experience_with(self._analysis.root).static_failures += 1
                self._solve, best = solve, other
        return best.x if best is not None and _is_within(best, _USABLE_RESIDUAL) else None

    def _refined(self, solve: Solve | None, rhs: Vector) -> Refined | None:
        if solve is None:
            return None
        relative = self._weights / (largest(self._weights * rhs) or 1.0)
        return refined(
            self._matrix.matvec, lambda v: solve(self._weights * v), rhs, relative, _TARGET_RESIDUAL
        )


def _is_within(found: Refined | None, residual: float) -> bool:
    return found is not None and found.error <= residual
