"""The user's own problem as a system: counted, guarded and checked."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from .._linalg.conversion import MatrixReader, repaired
from .._linalg.matrix import Matrix, Vector, finite
from .._linalg.pattern import entry_rows
from .._linalg.sparse import LastLayout, Layout
from .._linalg.threads import with_blas_threads
from .inputs import (
    Labels,
    as_bounds,
    as_mask,
    as_vector,
    is_domain_error as is_domain_error,
    precision_of,
    refuse_booleans,
    require_finite,
)
from .problem import Problem
from .system import System

if TYPE_CHECKING:
    from .._differences import Differences, Sparsity, SparsityNote


T = TypeVar("T")
_FLOAT = np.dtype(float)
_EPS = float(np.finfo(float).eps)
UNDEFINED: Any = object()


def guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    """The value of the user's function, or `UNDEFINED` after a domain error."""
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError) as error:
        if is_domain_error(error):
            return UNDEFINED
        raise


class KnownStructure:
    """The patterns that solves have met, each with its orderings and its plans for factoring."""

    def __init__(self) -> None:
        self.jacobian = LastLayout()
        self.presolved: defaultdict[int, LastLayout] = defaultdict(LastLayout)
        """After each round of presolve."""
        self.sparsity: SparsityNote | None = None
        """What differences have detected, where no pattern was given."""


class Evaluator:
    """Calls the user's functions. Every view of a problem shares one, and so its counts."""

    def __init__(
        self, problem: Problem, lower: Vector, upper: Vector, known: KnownStructure | None = None
    ) -> None:
        self._known = known = known or KnownStructure()
        self.nfev = self.njev = 0
        self.precision = _EPS
        self._fun, self._jac, self._shape = with_blas_threads(problem.fun), problem.jac, lower.shape
        self._structure, self._problem = problem._structure, problem
        self._last: tuple[bytes, Vector] | None = None
        self._check_time: Callable[[], None] = lambda: None
        self._reader = MatrixReader(len(lower), known.jacobian)
        self._differences: Differences | None = None
        self.sparsity_note = problem._sparsity_note
        if isinstance(self._jac, str):
            from .._differences import SparsityNote, differences_for

            pattern, note = problem.jac_sparsity, self.sparsity_note or known.sparsity or SparsityNote()
            self.sparsity_note = known.sparsity = note
            self._differences = differences_for(
                self._timed_fun, self._jac, (lower, upper), pattern, note, exact=False
            )

    @property
    def found_sparsity(self) -> Sparsity | None:
        """What differences have found out about the Jacobian's pattern, if they have looked."""
        return None if self.sparsity_note is None else self.sparsity_note.found

    @cached_property
    def _labels(self) -> Labels:
        return self._problem._known_labels()

    def watch(self, check_time: Callable[[], None]) -> None:
        """Call this within differences and matrix-free products, of which one iteration may take many."""
        self._check_time = self._reader.on_product = check_time

    def _timed_fun(self, x: Vector) -> Vector | None:
        self._check_time()
        return self.fun(x)

    def fun(self, x: Vector) -> Vector | None:
        self.nfev += 1
        # Copies both ways: the function may change its argument or reuse its result.
        try:
            value = self._fun(x.copy())
        except (ArithmeticError, ValueError) as error:
            if is_domain_error(error):
                return None
            raise
        if type(value) is np.ndarray and value.dtype is _FLOAT is x.dtype and value.shape == self._shape:
            f: Vector | None = value.copy()
            self.precision = _EPS
        else:
            f = self._converted(value, complex_step=x.dtype.kind == "c")
        if f is None or not finite(f if f.dtype is _FLOAT else f.view(float)):
            return None
        self._last = x.tobytes(), f
        return f

    def known_fun(self, x: Vector) -> Vector | None:
        """F at x, without a call if x is where it was last evaluated."""
        last = self._last
        return last[1] if last is not None and last[0] == x.tobytes() else self.fun(x)

    def _converted(self, value: Any, complex_step: bool) -> Vector | None:
        if value is None:
            raise ValueError("fun returned None; it must return the vector F(x)")
        if complex_step:
            if not np.iscomplexobj(value):
                raise ValueError('jac="cs" needs a fun that returns complex values at complex points')
            return np.array(value, dtype=complex).ravel()
        if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 2:
            raise ValueError("fun returned a pair that looks like (F, Jacobian); pass jac=True")
        refuse_booleans(value, "fun")
        if hasattr(value, "axes"):
            self._labels.add(value, "the value of fun")
        if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
            return None
        try:
            array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        except ValueError as error:
            raise ValueError(f"the value of fun must be a vector of numbers: {error}") from None
        if array.dtype.kind == "c":
            if array.imag.any():
                return None
            array = array.real
        self.precision = precision_of(array)
        if self._differences is not None:
            self._differences.allow_for(self.precision)
        f = as_vector(array, "the value of fun")
        if f.shape != self._shape:
            raise ValueError(
                f"fun returned {f.size} value{'s' * (f.size != 1)} for {self._shape[0]} variables"
            )
        return f

    def jac(self, x: Vector, repair: bool = False) -> Matrix | None:
        """None where a derivative is undefined, unless `repair` replaces it."""
        if self._structure is not None:
            values = self.entries(x, repair)
            return None if values is None else self.layout.matrix(values)
        self.njev += 1
        if self._differences is None:
            value = guarded(with_blas_threads(self._jac), x.copy())
            if hasattr(value, "axes"):
                self._labels.add(value, "the Jacobian")
        else:
            value = UNDEFINED if (f := self.known_fun(x)) is None else self._differences(x, f)
        # Reading an operator calls the user's code too.
        matrix = UNDEFINED if value is UNDEFINED else guarded(self._reader.read, value, repair)
        return None if matrix is UNDEFINED else matrix

    def entries(self, x: Vector, repair: bool = False) -> Vector | None:
        """The same for a problem with a known structure, as values in its own order."""
        self.njev += 1
        if (values := guarded(self._jac.values, x.copy())) is UNDEFINED:
            return None
        return values if finite(values) else repaired(values) if repair else None

    @cached_property
    def layout(self) -> Layout:
        shared: Layout | None = self._jac.layout
        return shared or self._known.jacobian.of_csr(self._jac.indptr, self._jac.indices)


class UserSystem(System):
    def __init__(self, problem: Problem, equations: Any = None, known: KnownStructure | None = None) -> None:
        self.problem, self.known = problem, known or KnownStructure()
        self.x0, lower, upper = _start_and_bounds(problem)
        mask = problem.equations
        if equations is not None and (extra := as_mask(equations, len(lower))) is not None:
            mask = extra if mask is None else mask | extra
        if mask is not None:
            # The row of a free variable is an equation anyway.
            mask = mask & ((lower > -np.inf) | (upper < np.inf))
            mask = mask if np.count_nonzero(mask) else None
        self.structure = problem._structure
        linear = problem._matrix is not None if self.structure is None else self.structure.linear
        super().__init__(lower, upper, mask, linear)
        self.calls = Evaluator(problem, lower, upper, self.known)
        self._last_jac: tuple[bytes, Matrix] | None = None
        self._last_entries: tuple[bytes, Vector] | None = None

    @property
    def precision(self) -> float:
        """The machine epsilon of the type that F last returned, and never less than that of a double."""
        inner = self.problem._inner_precision
        return self.calls.precision if inner is None else inner()

    def fun(self, x: Vector) -> Vector | None:
        return self.calls.fun(x)

    def project(self, x: Vector) -> Vector:
        above: Vector = np.maximum(x, self.floor)
        return np.minimum(above, self.ceiling) if self.capped else above

    def jac(self, x: Vector) -> Matrix:
        key = b"" if self.linear else x.tobytes()
        if self._last_jac is None or self._last_jac[0] != key:
            matrix: Matrix | None
            if self.structure is not None:
                matrix = self.calls.layout.matrix(self.entries(x))
            elif (matrix := self.calls.jac(x) or self._nearby(self.calls.jac, x)) is None:
                line = np.arange(self.n)
                matrix = Layout(self.n, line, line).matrix(np.zeros(self.n))
            self._last_jac = key, matrix
        return self._last_jac[1]

    def entries(self, x: Vector) -> Vector:
        """The values in the known structure, always finite."""
        key = b"" if self.linear else x.tobytes()
        if self._last_entries is None or self._last_entries[0] != key:
            values = self.calls.entries(x)
            if values is None:
                values = self._nearby(self.calls.entries, x)
            self._last_entries = key, np.zeros(len(self.problem.jac.indices)) if values is None else values
        return self._last_entries[1]

    def errors(self, x: Vector, f: Vector) -> Vector:
        """The size of each pair's residual."""
        return np.asarray(np.abs(self.violations(x, f)))

    def term_sizes(self, x: Vector, negligible: float) -> Vector | None:
        """|J| |x| by the latest Jacobian. None if there is none, or if no term is above `negligible`."""
        if self._last_entries is not None and self.structure is not None:
            values, known = self._last_entries[1], self.structure
            if values.dot(values) * x.dot(x) < negligible * negligible:
                return None
            return np.bincount(entry_rows(known.indptr), np.abs(values * x[known.indices]), self.n)
        if self._last_jac is None or (stored := self._last_jac[1].stored()) is None:
            return None
        if stored.dot(stored) * x.dot(x) < negligible * negligible:
            return None
        return self._last_jac[1].absolute_product(x)

    def _nearby(self, derivatives: Callable[[Vector, bool], T | None], x: Vector) -> T | None:
        """A stand-in at a point such as 0 for sqrt(x): the derivatives just inside, or just beside."""
        size = 1e-8 * np.maximum(1.0, np.abs(x))
        beside = x + size * np.random.default_rng(0).uniform(1, 2, self.n)
        for point in (self.inward(x, size), self.inward(beside, size), self.inward(2 * x - beside, size)):
            if (point != x).any() and (found := derivatives(point, False)) is not None:
                return found
        return derivatives(x, True)

    def to_user(self, x: Vector) -> Vector:
        return x

    def from_user(self, x: Vector) -> Vector:
        return x


def _start_and_bounds(problem: Problem) -> tuple[Vector, Vector, Vector]:
    """The attributes of a problem may have been assigned since it checked them."""
    x0, bounds = problem.x0, problem.bounds
    if type(bounds) is tuple and len(bounds) == 2:
        lower, upper = bounds
        if (
            type(x0) is type(lower) is type(upper) is np.ndarray
            and x0.dtype is lower.dtype is upper.dtype is _FLOAT
            and x0.shape == lower.shape == upper.shape == (x0.size,)
            and finite(x0)
            and np.count_nonzero(upper - lower >= 0) == x0.size
        ):
            return x0, lower, upper
    labels = problem._known_labels()
    labels.add(x0, "the assigned x0")
    labels.add_bounds(bounds)
    x0 = as_vector(x0, "x0")
    require_finite(x0, "x0", problem.names)
    return x0, *as_bounds(bounds, x0.size, problem.names)


class Point(NamedTuple):
    """A point of the user's box with the user's F there."""

    x: Vector
    f: Vector
    residual: float
    warning: str = ""


def evaluated(user: UserSystem, x: Vector) -> Point | None:
    """The point, unless F is undefined there."""
    f = user.fun(x)
    return None if f is None else Point(x, f, user.error(x, f))
