"""F and its Jacobian as the kernel's methods see them: M x + q, or the user's Python functions.

Without `jac`, column j is the forward difference (F(x + h e_j) - F(x)) / h, with h = sqrt(eps) times the size
of x_j, and backward where the box leaves no room. The kernel reads only plain arrays, lists and numbers in
double precision. It leaves anything else, and so every error message, to the Python methods.
"""

from math import inf, isfinite
from typing import Any

import cython
import numpy as np

from .._model.inputs import is_domain_error, plain_matrix, plain_vector
from .declarations import Flag, GivenTable, GivenVector, Index, Indices, Vector, check_signals
from .matrix import Arena, DenseMatrix, GiveUp, Matrix, SparseMatrix, suits_dense

EPSILON = cython.declare(cython.double, 2.220446049250313e-16)
_DIFFERENCE_STEP = cython.declare(cython.double, 1.4901161193847656e-08)
# A smaller variable is differenced as if it had this size, and a zero as if it were 1.
_LEAST_TYPICAL_SIZE = cython.declare(cython.double, 0.1)
# Up to this order, clearing a dense matrix costs less than ordering a sparse one that may serve only once.
_MAX_UNORDERED_ORDER = cython.declare(cython.int, 120)
_ARRAY = cython.declare(object, np.ndarray)
_DOUBLE = cython.declare(object, np.dtype(float))


@cython.cfunc
def is_double_array(value: Any, ndim: Index) -> Flag:
    if type(value) is not _ARRAY or value.ndim != ndim:
        return False
    # An array that has been pickled has a dtype of its own.
    return value.dtype is _DOUBLE or value.dtype == _DOUBLE


@cython.cfunc
def read_vector(value: Any, out: Vector) -> Flag:
    """Copy the user's numbers, unless they are not plain or not as many as `out` holds."""
    if not is_double_array(value, 1):
        value = plain_vector(value)
        if value is None:
            return False
    given: GivenVector = value
    if given.shape[0] != out.shape[0]:
        return False
    for i in range(given.shape[0]):
        out[i] = given[i]
    return True


@cython.cfunc
def all_finite(values: Vector) -> Flag:
    total = 0.0
    for i in range(values.shape[0]):
        total += 0.0 * values[i]
    return total == 0


@cython.cclass
class Function:
    n: Index
    is_linear: Flag
    jacobian: Matrix
    """Set by `differentiate`."""
    nfev: Index
    njev: Index
    clock: Any
    """None without a time limit."""
    # The box, outside which F is never evaluated.
    floor: Vector
    ceiling: Vector

    @cython.cfunc
    def check_interrupt(self) -> None:
        check_signals()
        if self.clock is not None and not self.clock.seconds_left():
            raise GiveUp

    @cython.cfunc
    def evaluate(self, x: Vector, f: Vector) -> Flag:
        """Whether F is defined at x."""
        self.check_interrupt()
        self.nfev += 1
        return self._values(x, f) and all_finite(f)

    @cython.cfunc
    def _values(self, x: Vector, f: Vector) -> Flag:
        raise NotImplementedError

    @cython.cfunc
    def differentiate(self, x: Vector, f: Vector) -> Flag:
        """Whether the Jacobian is defined at x, where F is f."""
        raise NotImplementedError

    @cython.cfunc
    def rounding(self, x: Vector, terms: Vector, out: Vector) -> None:
        """By how much, in units of eps, F at x may differ from what the problem's own `fun` returns.

        `terms` is |J| |x| if F is linear.
        """
        raise NotImplementedError


@cython.cclass
class _GivenMatrices(Function):
    """A function whose Jacobians come as the user's arrays."""

    dense: DenseMatrix
    arena: Arena

    def __init__(self, n: Index, arena: Arena) -> None:
        self.n, self.arena = n, arena

    @cython.cfunc
    def _use_dense(self) -> None:
        if self.dense is None:
            self.dense = DenseMatrix(self.n, self.arena)
        self.jacobian, self.dense.is_factored = self.dense, False

    @cython.cfunc
    def read_matrix(self, value: Any) -> Flag:
        """Make this the Jacobian, and say whether it is finite."""
        if not is_double_array(value, 2):
            value = plain_matrix(value, self.n)
            if value is None:
                raise GiveUp
            if isinstance(value, tuple):
                return self._read_rows(value[0], value[1], value[2])
        given: GivenTable = value
        if given.shape[0] != self.n or given.shape[1] != self.n:
            raise GiveUp
        self._use_dense()
        table = self.dense.transposed
        is_finite: Flag = True
        for j in range(given.shape[1]):
            for i in range(given.shape[0]):
                table[j, i] = given[i, j]
                is_finite &= abs(given[i, j]) < inf
        return is_finite

    @cython.cfunc
    def _read_rows(self, indptr: Indices, indices: Indices, values: Vector) -> Flag:
        if self.n <= _MAX_UNORDERED_ORDER or suits_dense(self.n, indptr[self.n]):
            self._use_dense()
        elif not self._has_pattern(indptr, indices):
            self.jacobian = SparseMatrix(self.n, Arena(), indptr, indices)
        self.jacobian.set_rows(indptr, indices, values)
        return all_finite(values)

    @cython.cfunc
    def _has_pattern(self, indptr: Indices, indices: Indices) -> Flag:
        if not isinstance(self.jacobian, SparseMatrix):
            return False
        known: SparseMatrix = self.jacobian
        return np.array_equal(known.indptr, indptr) and np.array_equal(known.indices, indices)


@cython.final
@cython.cclass
class Affine(_GivenMatrices):
    """M x + q."""

    offset: Vector

    def __init__(self, n: Index, arena: Arena) -> None:
        _GivenMatrices.__init__(self, n, arena)
        self.is_linear, self.offset = True, arena.vector(n)

    @cython.cfunc
    def _values(self, x: Vector, f: Vector) -> Flag:
        for i in range(self.n):
            f[i] = 0.0
        self.jacobian.add_product(x, f)
        for i in range(self.n):
            f[i] += self.offset[i]
        return True

    @cython.cfunc
    def differentiate(self, x: Vector, f: Vector) -> Flag:
        self.njev = 1
        return True

    @cython.cfunc
    def rounding(self, x: Vector, terms: Vector, out: Vector) -> None:
        for i in range(self.n):
            out[i] = terms[i]


@cython.final
@cython.cclass
class Callbacks(_GivenMatrices):
    fun: Any
    jac: Any
    """None for differences."""
    argument: Vector
    copy_argument: Any
    """Makes the array that a call gets, which the function may change."""
    moved_x: Vector
    moved_f: Vector

    def __init__(self, n: Index, arena: Arena) -> None:
        _GivenMatrices.__init__(self, n, arena)
        array, self.moved_x, self.moved_f = np.zeros(n), arena.vector(n), arena.vector(n)
        self.argument, self.copy_argument = array, array.copy

    @cython.cfunc
    def _call(self, function: Any, x: Vector) -> Any:
        """The function's value, or the class `GiveUp` after a domain error."""
        for i in range(self.n):
            self.argument[i] = x[i]
        try:
            return function(self.copy_argument())
        except (ArithmeticError, ValueError) as error:
            if is_domain_error(error):
                return GiveUp
            raise

    @cython.cfunc
    def _values(self, x: Vector, f: Vector) -> Flag:
        value = self._call(self.fun, x)
        if value is GiveUp:
            return False
        if not read_vector(value, f):
            raise GiveUp
        return True

    @cython.cfunc
    def differentiate(self, x: Vector, f: Vector) -> Flag:
        self.njev += 1
        if self.jac is None:
            return self._difference(x, f)
        value = self._call(self.jac, x)
        return value is not GiveUp and self.read_matrix(value)

    @cython.cfunc
    def _difference(self, x: Vector, f: Vector) -> Flag:
        self._use_dense()
        table, moved = self.dense.transposed, self.moved_x
        for j in range(self.n):
            moved[j] = x[j]
        for j in range(self.n):
            size: float = _DIFFERENCE_STEP * (1.0 if x[j] == 0 else max(abs(x[j]), _LEAST_TYPICAL_SIZE))
            ahead: float = min(x[j] + size, self.ceiling[j])
            behind: float = max(x[j] - size, self.floor[j])
            if ahead < x[j] + size and ahead - x[j] < x[j] - behind:
                ahead, behind = behind, ahead
            moved[j] = ahead
            if ahead != x[j] and not self.evaluate(moved, self.moved_f):
                moved[j] = behind
                if behind == x[j] or not self.evaluate(moved, self.moved_f):
                    return False
            for i in range(self.n):
                table[j, i] = 0.0 if moved[j] == x[j] else (self.moved_f[i] - f[i]) / (moved[j] - x[j])
                if not isfinite(table[j, i]):
                    return False
            moved[j] = x[j]
        return True

    @cython.cfunc
    def rounding(self, x: Vector, terms: Vector, out: Vector) -> None:
        for i in range(self.n):
            out[i] = 0.0
