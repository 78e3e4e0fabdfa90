"""A mixed complementarity problem as its user states it, with what is known of its Jacobian's structure."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._linalg.conversion import as_array, is_operator
from .._linalg.matrix import DENSE_LIMIT, Vector
from .._linalg.sparse import Layout
from .inputs import Labels, as_bounds, as_mask, as_names, as_vector, label, require_finite

if TYPE_CHECKING:
    from .._differences import SparsityNote


DIFFERENCES = ("2-point", "3-point", "cs")


class Problem:
    """A mixed complementarity problem, for `solve`.

    A solution has, for each i: x[i] at its lower bound and F[i] >= 0, or x[i] between its bounds and
    F[i] = 0, or x[i] at its upper bound and F[i] <= 0.

    Parameters
    ----------
    fun, x0, bounds, args, kwargs, jac, jac_sparsity, names
        As for `root_mcp`.
    row_names : sequence of str, optional
        Names of the entries of F.
    equations : array_like of bool, optional
        Rows that must be zero even when their variable is at a bound.

    Attributes
    ----------
    fun : callable
        ``fun(x)`` returns F, with `args` and `kwargs` bound.
    jac : callable or str
        ``jac(x)`` returns the Jacobian; a string names a difference scheme.
    x0 : ndarray
        The start. It may be assigned between solves.
    bounds : tuple of ndarray
        The lower and the upper bounds. They may be assigned between solves.
    names, row_names : sequence of str or None
        The names for messages, if any were given.
    equations : ndarray of bool or None
        The rows that must be zero even at a bound.
    notices : tuple of str
        What a reader wants the user to know, such as that it ignored an objective.
    """

    notices: tuple[str, ...] = ()
    # Sentences that name the row and operation that cannot be evaluated at x.
    explain: Callable[[Vector], list[str]] | None = None
    # The given rows of F at x by another evaluator, which rounds differently.
    _recheck: Callable[[Vector, Vector], Vector] | None = None
    # Through this, problems that differ only in their parameters share the sparsity that is found from F.
    _sparsity_note: SparsityNote | None = None
    # The precision of a function from which F is computed, where the type of F does not show it.
    _inner_precision: Callable[[], float] | None = None
    # The labels of each pandas object among the inputs.
    _label_orders: Mapping[str, Sequence[Any]] = MappingProxyType({})

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        bounds: Any = (-np.inf, np.inf),
        *,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        jac: Any = None,
        jac_sparsity: Any = None,
        names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
        equations: Any = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {type(fun).__name__}")
        self.x0 = as_vector(x0, "x0")
        n = self.x0.size
        self.names = as_names(names, n)
        self.row_names = as_names(row_names, n, "row_names")
        require_finite(self.x0, "x0", self.names)
        self.bounds = as_bounds(bounds, n, self.names)
        self.equations = as_mask(equations, n)
        self.jac_sparsity = jac_sparsity
        if "pandas" in sys.modules:
            self._check_labels(bounds, x0=x0, equations=equations, jac_sparsity=jac_sparsity)
        self.fun: Callable[[Vector], Any] = bind(fun, args, kwargs)
        self.jac: Any
        if jac is True:
            joint = _Joint(self.fun)
            self.fun, self.jac = joint.fun, joint.jac
        elif jac is None or jac is False or (isinstance(jac, str) and jac in DIFFERENCES):
            self.jac = jac or DIFFERENCES[0]
        elif hasattr(jac, "shape"):
            raise TypeError("jac must be a function of x; for a constant matrix M pass `lambda x: M`")
        elif callable(jac):
            self.jac = bind(jac, args, kwargs)
        else:
            raise ValueError(f"jac must be a callable, True or one of {DIFFERENCES}, not {jac!r}")

    def _known_labels(self) -> Labels:
        """The orders that a further pandas object is checked against."""
        return Labels(names=self.names, **self._label_orders)

    def _check_labels(self, bounds: Any, **inputs: Any) -> None:
        labels = self._known_labels()
        for what, value in inputs.items():
            labels.add(value, what)
        labels.add_bounds(bounds)
        self._label_orders = {what: order for what, order in labels.orders.items() if what != "names"}

    def _changed(self, x0: Any = None, bounds: Any = None, args: Any = None, resize: bool = False) -> Problem:
        """A copy with these parts checked and replaced. With `resize`, x0 sets the number of variables."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        if x0 is not None:
            other.x0 = as_vector(x0, "x0")
            if not resize and other.x0.size != self.x0.size:
                if other.x0.size != 1:
                    raise ValueError(f"x0 has {other.x0.size} entries for {self.x0.size} variables")
                other.x0 = other.x0.repeat(self.x0.size)
            require_finite(other.x0, "x0", self.names)
        if bounds is not None:
            other.bounds = as_bounds(bounds, other.x0.size, self.names)
        if (x0 is not None or bounds is not None) and "pandas" in sys.modules:
            other._check_labels(bounds, **{"the new x0": x0})
        if args is not None:
            other._bind_again(args)
        return other

    def _bind_again(self, args: Any) -> None:
        if isinstance(self.jac, (PatternJacobian, ConstantJacobian)) and not _is_empty(args):
            raise TypeError("this problem takes no args: its F is a stored model, not a function of yours")
        if isinstance(joint := getattr(self.fun, "__self__", None), _Joint):
            joint = _Joint(_rebound(joint._function, args))
            self.fun, self.jac = joint.fun, joint.jac
        else:
            self.fun = _rebound(self.fun, args)
            self.jac = self.jac if isinstance(self.jac, str) else _rebound(self.jac, args)

    def _with_linear_data(self, q: Any, M: Any = None) -> Problem:
        """A copy of a problem from `linear_problem` with another q, and perhaps another M."""
        other, offset = self._changed(), as_vector(q, "q")
        if offset.size != self.x0.size:
            raise ValueError(f"q has {offset.size} entries for {self.x0.size} variables")
        require_finite(offset, "q", self.names)
        if M is not None:
            other.jac = ConstantJacobian(M, offset.size)
        other.fun = _Affine(other.jac, offset)
        if hasattr(q, "axes") or hasattr(M, "axes"):
            other._check_labels(None, **{"the new M": M}, q=q)
        return other

    @property
    def _structure(self) -> PatternJacobian | None:
        """The Jacobian's pattern and constant entries, if known. They follow `jac`, which may be assigned."""
        return self.jac if isinstance(self.jac, PatternJacobian) else None

    @property
    def _offset(self) -> Vector | None:
        """q, if the problem was stated as M x + q and still is."""
        return self.fun._offset if type(self.fun) is _Affine and self.fun._jac is self.jac else None

    @property
    def _matrix(self) -> Any:
        """M, if the problem was stated as M x + q."""
        return self.jac.array if isinstance(self.jac, ConstantJacobian) else None

    def __repr__(self) -> str:
        return f"<Problem with {len(self.x0)} variables>"


def linear_problem(M: Any, q: Any, bounds: Any = (0, np.inf), x0: Any = None, names: Any = None) -> Problem:
    """The problem with F(x) = M x + q."""
    offset = as_vector(q, "q")
    jac = ConstantJacobian(M, offset.size)
    require_finite(offset, "q", as_names(names, offset.size))
    start = np.zeros(offset.size) if x0 is None else as_vector(x0, "x0")
    if start.size not in (1, offset.size):
        raise ValueError(f"x0 has {start.size} entries, but q has {offset.size}")
    problem = Problem(_Affine(jac, offset), np.broadcast_to(start, offset.size), bounds, jac=jac, names=names)
    problem._check_labels(None, M=M, q=q, x0=x0)
    return problem


# Classes, not closures, so that a problem can be sent to another process.


class _Affine:
    def __init__(self, jac: ConstantJacobian, offset: Vector) -> None:
        self._jac, self._offset = jac, offset

    def __call__(self, x: Vector) -> Vector:
        return np.asarray(self._jac.array @ x + self._offset)


class _Bound:
    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> None:
        self._function, self._args, self._kwargs = function, args, kwargs

    def __call__(self, x: Vector) -> Any:
        return self._function(x, *self._args, **self._kwargs)


def bind(function: Callable[..., Any], args: Any, kwargs: Mapping[str, Any] | None) -> Callable[..., Any]:
    positional = args if isinstance(args, tuple) else (args,)
    return _Bound(function, positional, kwargs or {}) if positional or kwargs else function


def is_plain_function(jac: Any) -> bool:
    """Whether `jac` is the user's own function, which brings no structure with it."""
    return (
        callable(jac)
        and not hasattr(jac, "shape")
        and not isinstance(jac, (PatternJacobian, ConstantJacobian))
    )


def _rebound(function: Callable[..., Any], args: Any) -> Callable[..., Any]:
    """The user's function with other `args`, and the `kwargs` that it had."""
    if isinstance(function, _Bound):
        return bind(function._function, args, function._kwargs)
    return bind(function, args, None)


def _is_empty(args: Any) -> bool:
    return isinstance(args, tuple) and not args


class _Joint:
    """Splits a function that returns F and its Jacobian together."""

    def __init__(self, function: Callable[[Vector], Any]) -> None:
        self._function = function
        self._last: tuple[Vector, Any] | None = None

    def _both(self, x: Vector) -> tuple[Any, Any]:
        point = np.array(x)
        # A call that raises may already have written into the last Jacobian's buffer.
        self._last = None
        pair = self._function(x)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError("with jac=True, fun must return the pair (F, Jacobian)")
        self._last = point, pair[1]
        return pair[0], pair[1]

    def fun(self, x: Vector) -> Any:
        return self._both(x)[0]

    def jac(self, x: Vector) -> Any:
        last = self._last
        return last[1] if last is not None and np.array_equal(last[0], x) else self._both(x)[1]


def row_label(problem: Problem, index: int) -> str:
    return label_of_row(problem.names, problem.row_names, index)


def label_of_row(names: Sequence[str] | None, row_names: Sequence[str] | None, index: int) -> str:
    """A row without a name of its own goes by its variable's."""
    if row_names is None and names is not None:
        return f"F[{label(names, index)}]"
    return label(row_names, index, "F")


class ParametricProblem:
    """A problem for each value of p. `stated` holds the other keywords of `Problem`."""

    def __init__(self, fun: Any, bounds: Any, args: Any, kwargs: Any, stated: Mapping[str, Any]) -> None:
        self._fun, self._bounds, self._stated = fun, bounds, stated
        self._args, self._kwargs = args if isinstance(args, tuple) else (args,), kwargs or {}
        self.has_moving_bounds = callable(bounds)

    def call(self, function: Callable[..., Any], x: Vector, p: Any) -> Any:
        return function(x, p, *self._args, **self._kwargs)

    def bounds(self, p: Any) -> Any:
        return self._bounds(p) if self.has_moving_bounds else self._bounds

    def problem(self, x: Any, p: Any, bounds: Any) -> Problem:
        return Problem(self._fun, x, bounds, args=(p, *self._args), kwargs=self._kwargs, **self._stated)


class ModelRows(NamedTuple):
    """How F is made of the rows of an `nlio.Model`, so that the kernel can evaluate their expressions itself.

    F[i] is the body of row `rows[i]` (zero for -1) less `right_sides[i]`. Beyond the model's own variables,
    x[i] is a slack, which is subtracted too.
    """

    fun: Callable[[Vector], Any]
    """The same F in Python. A problem with any other `fun` is no longer this model."""
    model: Any
    rows: Vector
    right_sides: Vector


class PatternJacobian:
    """A `jac` callable that also tells the solvers its pattern and which entries are constant.

    The pattern is CSR with sorted indices and no repeats. `values(x)` gives the entries in that order.
    """

    model_rows: ModelRows | None = None
    tape: Any = None
    """The kernel's form of `model_rows`, between the solves that use it. False if it has none."""

    def __init__(
        self,
        indptr: Vector,
        indices: Vector,
        values: Callable[[Vector], Vector],
        constant: Vector | None = None,
    ) -> None:
        self.indptr, self.indices, self.values = indptr, indices, values
        self.constant = np.zeros(len(indices), dtype=bool) if constant is None else constant
        self.linear = bool(self.constant.all())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "tape"}

    @cached_property
    def layout(self) -> Layout | None:
        """A dense layout never changes, so solves can share it. A sparse one gathers a solve's analysis."""
        return Layout.of_csr(self.indptr, self.indices) if len(self.indptr) - 1 <= DENSE_LIMIT else None

    def __call__(self, x: Any) -> Any:
        from scipy.sparse import csr_array

        n, data = len(self.indptr) - 1, self.values(np.asarray(x, dtype=float))
        return csr_array((data, self.indices, self.indptr), shape=(n, n), copy=True)


class ConstantJacobian:
    """The `jac` callable of a linear problem."""

    def __init__(self, matrix: Any, n: int) -> None:
        self.array = as_array(matrix, (n, n), "M")
        if self.array is None:
            raise ValueError("M must be real")
        if not is_operator(self.array):
            entries = self.array if isinstance(self.array, np.ndarray) else self.array.data
            if not np.isfinite(entries).all():
                from scipy.sparse import coo_array

                listed = coo_array(self.array)
                k = np.isfinite(listed.data).argmin()
                raise ValueError(
                    f"M must be finite, but M[{listed.row[k]}, {listed.col[k]}] is {listed.data[k]}"
                )

    def __call__(self, x: Any) -> Any:
        return self.array
