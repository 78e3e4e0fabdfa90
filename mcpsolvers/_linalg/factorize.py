"""The choice of a direct solver for a sparse matrix.

A narrow band goes to LAPACK, and so does a matrix that is tiny or whose factors are nearly full. The rest is
factored with pivots on the diagonal, in an order found once for the pattern, so that the cost is known
beforehand; refinement repairs what that loses. If it cannot, rows are exchanged freely, but only where the
worst fill that this could cause is affordable. Otherwise they are put in a good order first.

SuperLU can corrupt memory if it runs out of pivot rows. It therefore always gets a slightly and irregularly
shifted diagonal; refinement takes the shift out again, and a residual that stays large means singular.
"""

from __future__ import annotations

import math
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from .analysis import Band, SymbolicAnalysis, analysis_of
from .backends import DENSE, SIMPLICIAL, SUPERLU, SUPERNODAL, installed
from .backends.qdldl import Simplicial
from .context import current_context, fits, within_memory
from .matrix import Matrix, Solve, UncheckedSolve, Vector, finite, largest, singular
from .pattern import Pattern
from .refinement import Refined, refined
from .symbolic import Size

if TYPE_CHECKING:
    from .backends.rslab import Supernodal


# Below this much work under minimum degree, trying nested dissection costs more than it saves.
_WORTH_A_SEARCH = 1e9
# A call of QDLDL cannot be stopped, so it gets no more work than takes it about a second.
_SIMPLICIAL_FLOPS = 2e9
_SIMPLICIAL_BYTES = 24
_UNFORESEEN_FLOPS = 1e9
_TINY, _SMALL = 160, 600
_FULL = 0.3
_NEGLIGIBLE = 1e-280
# A diagonal entry below this share of its column is a doubtful pivot.
_WEAK = 1e-3
# Thresholds for a row exchange. With none at all, a chain of small pivots can overflow and crash SuperLU.
# On a small matrix the fill from a few exchanges costs less than refinement.
_STATIC, _RELAXED, _PARTIAL = 1e-30, 1e-3, 0.1
# Shifts of the diagonal: of an entry that is too small for a pivot, and of any other.
_PIVOT_SHIFT, _LEAST_SHIFT = 1e-9, 1e-14
# The error of an unrefined solve, in a matrix of order one, at which factors are in doubt.
_DOUBTFUL = 0.1
# Relative residuals: the one aimed at, one that calls for no other factors, and the largest that counts.
_REFINED, _GOOD, _USABLE = 1e-11, 1e-8, 1e-3


def may_use_qdldl() -> bool:
    return current_context().factorizer != "scipy" and installed("qdldl") is not None


class Extra:
    def __init__(self, analysis: SymbolicAnalysis) -> None:
        self._analysis, self._n = analysis, analysis.pattern.n
        self._simplicial: Simplicial | None = None
        self._supernodal: dict[bool, Supernodal] = {}
        self._shuns_supernodal = self.has_used_supernodal = False
        self.trials = 3
        """How often doubtful supernodal factors may still be compared with SciPy's."""

    def simplicial(self, values: Vector) -> Simplicial | None:
        """QDLDL's plan, if these values are symmetric and their factors light."""
        size = self._simplicial_size()
        if size is not None and not self._simplicial_wins(size):
            return None
        if not self._analysis.is_symmetric(values):
            return None
        self._simplicial = self._simplicial or Simplicial(self._analysis.pattern)
        return self._simplicial

    def _simplicial_size(self) -> Size | None:
        """None where the first factors may tell, since at worst they cost little more than a forecast."""
        analysis = self._analysis
        if self._simplicial is not None and self._simplicial.size is not None:
            return self._simplicial.size
        if analysis.is_small:
            return None
        if analysis.band is not None:
            return analysis.band.size
        # Minimum degree seldom fills more than the envelope, and as a rule far less.
        return None if analysis.envelope.flops <= _UNFORESEEN_FLOPS else analysis.tree.size

    def _simplicial_wins(self, size: Size) -> bool:
        n = self._n
        if size.flops > _SIMPLICIAL_FLOPS or not fits(_SIMPLICIAL_BYTES * size.entries):
            return False
        dense = DENSE.of(Size(n * n, 2 / 3 * n**3), n) if self._analysis.is_small else math.inf
        return SIMPLICIAL.of(size, n) < min(dense, SUPERLU.of(size, n), SUPERNODAL[True].of(size, n))

    def supernodal(self, values: Vector | None) -> Supernodal | None:
        """rslab's plan. `values` are given if they may be symmetric."""
        analysis, choice = self._analysis, current_context().factorizer
        if choice == "scipy" or self._shuns_supernodal:
            return None
        if (choice == "auto" and not self._may_win(values is not None)) or installed("rslab") is None:
            return None
        symmetric = values is not None and analysis.is_symmetric(values)
        if choice == "auto" and not self._may_win(symmetric):
            return None
        if symmetric not in self._supernodal:
            from .backends.rslab import Supernodal

            search = analysis.tree.size.flops > _WORTH_A_SEARCH
            self._supernodal[symmetric] = Supernodal(analysis.pattern, search, symmetric)
        plan = self._supernodal[symmetric]
        wins = choice == "fast" or SUPERNODAL[symmetric].of(plan.size, self._n) < min(analysis.prices)
        self.has_used_supernodal |= wins
        return plan if wins else None

    def drop_supernodal(self) -> None:
        self._shuns_supernodal, self.has_used_supernodal = True, False
        self._supernodal.clear()

    def _may_win(self, symmetric: bool) -> bool:
        """Whether rslab should beat SciPy in the same order, or may find a much better one."""
        if self._analysis.is_small:
            return False
        size = self._analysis.tree.size
        return size.flops > _WORTH_A_SEARCH or SUPERNODAL[symmetric].of(size, self._n) < min(
            self._analysis.prices
        )


def extra_of(pattern: Pattern) -> Extra:
    if "extra" not in pattern.analysis:
        pattern.analysis["extra"] = Extra(analysis_of(pattern))
    extra: Extra = pattern.analysis["extra"]
    return extra


class Sparse(Protocol):
    """What a factorization needs of a sparse matrix."""

    n: int
    pattern: Pattern
    data: Vector

    def matvec(self, v: Vector) -> Vector: ...
    def row_norms(self, order: float = ...) -> Vector: ...
    def column_norms(self, order: float = ...) -> Vector: ...
    def scaled(self, rows: Vector, columns: Vector | None = ...) -> Sparse: ...
    def dense(self) -> Matrix: ...


def factorize(matrix: Sparse) -> Solve:
    """Solves whose residual has been checked."""
    return _by_lapack(matrix) or _Checked(matrix).solve


def factorize_regular(matrix: Sparse, signs: Vector | None) -> Solve:
    """Unchecked solves, for a matrix that needs no row exchanges. `signs` for its rows make it symmetric."""
    if (solve := _by_qdldl(matrix, signs) or _by_lapack(matrix)) is not None:
        return solve
    extra = extra_of(matrix.pattern)
    columns = 1 / np.sqrt(np.maximum(matrix.row_norms(), 1e-300))
    rows = columns if signs is None else signs * columns
    values = _jittered_values(matrix, rows, columns)
    if (inverse := within_memory(lambda: _static_inverse(matrix.pattern, values, signs is not None))) is None:
        return singular
    if extra.has_used_supernodal and extra.trials:
        inverse = _the_sounder(matrix.pattern, values, inverse)
    return _unscaled(inverse, rows, columns)


def _by_qdldl(matrix: Sparse, signs: Vector | None) -> Solve | None:
    """With no choice of pivots, scaling would change nothing."""
    if signs is None or matrix.n <= _TINY or not may_use_qdldl() or not finite(matrix.data):
        return None
    values = _jittered_values(matrix, signs)
    if (plan := extra_of(matrix.pattern).simplicial(values)) is None:
        return None
    if (inverse := within_memory(lambda: plan.factor(values))) is None:
        return None
    return _unscaled(inverse, signs)


def _jittered_values(matrix: Sparse, rows: Vector, columns: Vector | None = None) -> Vector:
    """The scaled entries, with the diagonal's last bits shaken so that a pivot seldom cancels exactly."""
    values = matrix.scaled(rows, columns).data
    values[matrix.pattern.diagonal] *= 1 + 1e-15 * analysis_of(matrix.pattern).jitter
    return values


def _unscaled(inverse: UncheckedSolve, rows: Vector, columns: Vector | float = 1.0) -> Solve:
    """Solves with a matrix, from the inverse of its scaled form."""

    def solve(rhs: Vector) -> Vector | None:
        x: Vector = columns * inverse(rows * rhs)
        return x if finite(x) else None

    return solve


def _the_sounder(pattern: Pattern, values: Vector, by_extra: UncheckedSolve) -> UncheckedSolve:
    """rslab's factors, unless they fail on a known solution where SciPy's do far better.

    Its pivots of two rows can lose every digit of a matrix that is safe for pivots on the diagonal.
    """
    analysis, extra = analysis_of(pattern), extra_of(pattern)

    def product(v: Vector) -> Vector:
        return np.add.reduceat(values * v.take(pattern.indices), pattern.indptr[:-1])

    rhs = product(analysis.jitter)
    if (error := largest(product(by_extra(rhs)) - rhs)) <= _DOUBTFUL:
        return by_extra
    extra.trials -= 1
    other = within_memory(lambda: _by_scipy(analysis, values, risky=False))
    current_context().shortage = None
    if other is None or error < 30 * largest(product(other(rhs)) - rhs):
        return by_extra
    extra.drop_supernodal()
    return other


def _by_lapack(matrix: Sparse) -> Solve | None:
    if not finite(matrix.data):
        return singular
    analysis = analysis_of(matrix.pattern)
    if current_context().factorizer == "fast":
        return None
    if (band := analysis.band) is not None:
        return within_memory(lambda: _banded(matrix, band)) or singular
    if matrix.n <= _TINY or (analysis.is_small and analysis.entries > _FULL * matrix.n**2):
        return matrix.dense().factor()
    return None


def _banded(matrix: Sparse, band: Band) -> Solve:
    # Partial pivoting compares rows, so they get a common scale.
    scale = 1 / np.maximum(matrix.row_norms(1), 1e-300)
    storage = np.zeros(matrix.n * band.height)
    storage[band.positions] = matrix.data * scale.take(matrix.pattern.rows)
    factors, pivots, info = dgbtrf(storage.reshape(matrix.n, -1).T, band.below, band.above, overwrite_ab=True)
    if info:
        return singular

    def solve(rhs: Vector) -> Vector | None:
        b = _taken((rhs.T * scale).T, band.order)
        x: Vector = dgbtrs(factors, band.below, band.above, b, pivots, overwrite_b=True)[0]
        return _taken(x, band.inverse) if finite(x) else None

    return solve


def _taken(values: Vector, index: Vector | None) -> Vector:
    return values if index is None else values.take(index, 0)


def _static_inverse(
    pattern: Pattern, values: Vector, symmetric: bool, risky: bool = False
) -> UncheckedSolve | None:
    """Factors with pivots on the diagonal, by whichever code should be the quickest."""
    fast = extra_of(pattern).supernodal(values if symmetric else None)
    if fast is not None and (inverse := fast.factor(values)) is not None:
        return inverse
    return _by_scipy(analysis_of(pattern), values, risky)


def _by_scipy(analysis: SymbolicAnalysis, values: Vector, risky: bool) -> UncheckedSolve | None:
    """The pivots of a `risky` matrix may well vanish, which only our own fronts take at no cost."""
    if (analysis.is_small or not risky) and analysis.takes_superlu():
        inverse = analysis.static.factor(values, _STATIC)
        if not analysis.static.has_run_away:
            return inverse
    return None if (frontal := analysis.frontal()) is None else frontal.factor(values)


class _Way(Enum):
    DIAGONAL = "pivots on the diagonal"
    WITHOUT_EXTRA = "the same by SciPy, where the extra's factors were useless"
    RELAXED = "the same order, with a few row exchanges"
    EXCHANGING = "partial pivoting"
    MATCHED = "pivots on the diagonal, with the rows in an order that served before"
    REMATCHED = "the same, in an order for these values"


class _Checked:
    """Factors of the matrix with scaled rows and a shifted diagonal, and refinement towards the true one."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix, self._analysis = matrix, analysis_of(matrix.pattern)
        norms = matrix.row_norms()
        self._weights = 1 / np.maximum(norms, _NEGLIGIBLE)
        self._scaled = matrix.scaled(self._weights)
        self._sizes = self._scaled.column_norms()
        has_empty_line = min(norms.min(), self._sizes.min()) <= _NEGLIGIBLE
        self._ways = [] if has_empty_line else [*self._ways_to_try(), _Way.WITHOUT_EXTRA]
        self._inverse: UncheckedSolve | None = None

    def _ways_to_try(self) -> list[_Way]:
        analysis, pattern = self._analysis, self._matrix.pattern
        # Pivots on the diagonal suit a quasi-definite matrix at any size, and row exchanges would fill it.
        if pattern.quasi_definite:
            return [_Way.DIAGONAL]
        if current_context().factorizer == "fast":
            return [_Way.DIAGONAL, _Way.MATCHED, _Way.REMATCHED]
        if pattern.n <= _SMALL:
            return [_Way.RELAXED]
        others = [_Way.EXCHANGING, _Way.MATCHED, _Way.REMATCHED]
        weak = np.abs(self._scaled.data.take(pattern.diagonal)) < _WEAK * self._sizes
        # Elimination fills a weak diagonal only where the pattern is symmetric.
        if len(analysis.static_failures) >= 2 or (weak.any() and not analysis.is_mostly_symmetric):
            return others
        return [_Way.DIAGONAL, *others]

    def _factor(self, way: _Way) -> UncheckedSolve | None:
        analysis = self._analysis
        if way in (_Way.MATCHED, _Way.REMATCHED):
            return self._matched(way)
        shift = _PIVOT_SHIFT if way in (_Way.DIAGONAL, _Way.WITHOUT_EXTRA) else _LEAST_SHIFT
        values = _shifted(analysis, self._scaled.data, self._sizes, shift)
        if way == _Way.DIAGONAL:
            pattern = self._matrix.pattern
            return _static_inverse(pattern, values, False, risky=pattern.quasi_definite)
        if way == _Way.WITHOUT_EXTRA:
            return _by_scipy(analysis, values, risky=True)
        if way == _Way.RELAXED:
            return analysis.static.factor(values, _RELAXED)
        return None if (lu := analysis.exchanging) is None or lu.has_run_away else lu.factor(values, _PARTIAL)

    def _matched(self, way: _Way) -> UncheckedSolve | None:
        values = self._scaled.data
        if way == _Way.REMATCHED:
            self._analysis.match_rows(values)
        if (matched := self._analysis.matched) is None or (moved := matched.values(values)) is None:
            return None
        if not moved.take(matched.pattern.diagonal).all():
            return None
        shifted = _shifted(analysis_of(matched.pattern), moved, self._sizes, _LEAST_SHIFT)
        inverse = _static_inverse(matched.pattern, shifted, False)
        return None if inverse is None else lambda rhs: inverse(rhs.take(matched.rows))

    def solve(self, rhs: Vector) -> Vector | None:
        if rhs.ndim == 2:
            columns = [self.solve(column) for column in rhs.T]
            return None if any(x is None for x in columns) else np.array(columns).reshape(rhs.T.shape).T
        best = self._refined(self._inverse, rhs)
        while self._ways and (best is None or best.error > _GOOD) and current_context().shortage is None:
            way = self._ways.pop(0)
            # The last resorts cost too much for a few more digits.
            if way in (_Way.REMATCHED, _Way.WITHOUT_EXTRA) and _is_usable(best):
                break
            if way == _Way.WITHOUT_EXTRA and not extra_of(self._matrix.pattern).has_used_supernodal:
                break
            inverse = within_memory(partial(self._factor, way))
            if way == _Way.EXCHANGING and inverse is not None:
                self._ways.clear()
            other = self._refined(inverse, rhs)
            if other is not None and (best is None or other.error < best.error):
                if best is not None and other.error <= _GOOD:
                    self._analysis.static_failures.append(len(rhs))
                self._inverse, best = inverse, other
        return best.x if best is not None and _is_usable(best) else None

    def _refined(self, inverse: UncheckedSolve | None, rhs: Vector) -> Refined | None:
        if inverse is None:
            return None
        relative = self._weights / (largest(self._weights * rhs) or 1.0)
        return refined(self._matrix.matvec, lambda v: inverse(self._weights * v), rhs, relative, _REFINED)


def _is_usable(found: Refined | None) -> bool:
    return found is not None and found.error <= _USABLE


def _shifted(analysis: SymbolicAnalysis, values: Vector, sizes: Vector, shift: float) -> Vector:
    """The values with a shifted diagonal. An entry that can serve as a pivot needs only the least shift."""
    values, positions = values.copy(), analysis.pattern.diagonal
    diagonal = values.take(positions)
    shifts = np.where(np.abs(diagonal) < shift * sizes, shift, _LEAST_SHIFT)
    values[positions] = diagonal + np.copysign(shifts * sizes * analysis.jitter, diagonal + 0.0)
    return values
