"""Turn a Problem whose F is Python code into a .nl model, by calling F on recording objects."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

import nlio

from .._linalg.conversion import is_operator
from .._linalg.pattern import entry_rows
from .._model.inputs import label
from .._model.problem import Problem

# The start, and points ever further from it, at which the recording is compared with F.
_TRIAL_POINTS = 4


class TraceError(TypeError):
    """An operation that cannot be recorded."""


_SAME_NAME = "exp log log10 sqrt sin cos tan sinh cosh tanh floor ceil"
_OPERATORS = {name: name for name in _SAME_NAME.split()}
_OPERATORS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")}
_OPERATORS |= {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "negative": "neg", "fmod": "mod"}
_OPERATORS |= {"power": "^", "float_power": "^", "absolute": "abs", "fabs": "abs"}
_OPERATORS |= {"maximum": "max", "fmax": "max", "minimum": "min", "fmin": "min"}
_OPERATORS |= {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_OPERATORS |= {"equal": "==", "not_equal": "!=", "logical_not": "not", "invert": "not"}
_OPERATORS |= {"logical_and": "and", "bitwise_and": "and", "logical_or": "or", "bitwise_or": "or"}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "expm1": lambda a: np.exp(a) - 1,
    "exp2": lambda a: 2**a,
    "log1p": lambda a: np.log(1 + a),
    "log2": lambda a: np.log(a) / math.log(2),
    "hypot": lambda a, b: np.sqrt(a**2 + b**2),
    "sign": lambda a: (a > 0) - (a < 0),
}


class _Recorder(NDArrayOperatorsMixin):
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", (None,))
        name = ufunc.__name__
        if name == "matmul":
            result = _product(*inputs)
        elif method in ("__call__", "outer") and not keywords and (name in _OPERATORS or name in _COMPOSED):
            each = np.frompyfunc(functools.partial(_apply, ufunc), ufunc.nin, 1)
            result = getattr(each, method)(*map(elements, inputs))
        else:
            raise TraceError(f"the .nl format has no counterpart of numpy.{name} as it is used here")
        if out is None or isinstance(out, Term):
            return _wrapped(result, inputs)
        out[...] = _plain(result)
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if keywords.get("dtype") in (float, np.float64):
            keywords = {**keywords, "dtype": object}
        if function.__name__.endswith("stack"):  # its first argument is a sequence of arrays
            return _wrapped(
                function(list(map(elements, arguments[0])), *arguments[1:], **keywords), arguments
            )
        function = _FUNCTIONS.get(function.__name__, function)
        named = {key: _argument(value) for key, value in keywords.items()}
        return _wrapped(function(*map(_argument, arguments), **named), arguments)

    def __bool__(self) -> bool:
        raise TraceError("it branches on the value of x; use np.where, np.maximum or np.minimum")

    def __float__(self) -> float:
        raise TraceError(
            "it converts x to plain numbers; use NumPy's functions rather than math's, and collect the "
            "result in a list or in np.zeros_like(x) rather than in an array of floats"
        )


class Term(_Recorder):
    """One number that depends on x."""

    def __init__(self, node: tuple[Any, ...]) -> None:
        self.node = node

    def item(self) -> Term:
        return self

    def __getattr__(self, name: str) -> Any:
        # This is how NumPy applies a function to an array of objects.
        if name in _OPERATORS or name in _COMPOSED:
            return functools.partial(getattr(np, name), self)
        raise AttributeError(name)


class TermArray(_Recorder):
    """An array of terms and numbers.

    SciPy's sparse matrices leave `A @ x` to x only if NumPy cannot convert it, while `np.asarray(x)`
    needs that it can. An `opaque` array serves the first kind of function, and any other the second.
    """

    def __init__(self, items: Any, opaque: bool) -> None:
        self.items, self.opaque = items, opaque

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return _boxed(self) if self.opaque else np.array(self.items, dtype=dtype)

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return _wrapped(self.items[_index(key)], [self])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[_index(key)] = _plain(value)

    def astype(self, dtype: Any, **keywords: Any) -> TermArray:
        return TermArray(self.items.copy(), self.opaque)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _FUNCTIONS:
            return functools.partial(getattr(np, name), self)
        attribute = getattr(self.items, name)
        if not callable(attribute):
            return _wrapped(attribute, [self])
        return lambda *arguments, **keywords: _wrapped(attribute(*_plain(arguments), **keywords), [self])


def elements(value: Any) -> Any:
    """An ordinary array of objects, so that NumPy does not hand the operation back to us."""
    return _boxed(value) if isinstance(value, Term) else np.asarray(_plain(value), dtype=object)


def node_of(value: Any) -> Any:
    return value.node if isinstance(value, Term) else float(value)


def matrix_rows(matrix: Any, nodes: list[Any]) -> list[Any]:
    """The expressions of `matrix @ nodes`, for a dense or sparse matrix of numbers."""
    from scipy.sparse import csr_array

    rows = csr_array(matrix, dtype=float)
    if rows.shape[1] != len(nodes):
        raise ValueError(f"a matrix of shape {rows.shape} cannot multiply {len(nodes)} entries")
    terms = [("*", a, nodes[j]) for a, j in zip(rows.data.tolist(), rows.indices.tolist(), strict=True)]
    ends = rows.indptr.tolist()
    return [
        ("sum", *terms[ends[i] : ends[i + 1]]) if ends[i] < ends[i + 1] else 0.0 for i in range(len(ends) - 1)
    ]


def _boxed(value: Any) -> Any:
    box = np.empty((), dtype=object)
    box[()] = value
    return box


def _plain(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value.items if isinstance(value, TermArray) else value


def _argument(value: Any) -> Any:
    """As `_plain`, with terms put in arrays, since NumPy would hand the call back to a bare one."""
    is_list = isinstance(value, list) and any(isinstance(part, Term) for part in value)
    return elements(value) if is_list or isinstance(value, Term) else _plain(value)


def _wrapped(result: Any, sources: Any) -> Any:
    if isinstance(result, (list, tuple)):
        return (list if isinstance(result, list) else tuple)(_wrapped(part, sources) for part in result)
    if not isinstance(result, np.ndarray) or result.dtype != object:
        return result
    return TermArray(result, _any_opaque(sources)) if result.ndim else result[()]


def _any_opaque(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_any_opaque, value))
    return isinstance(value, TermArray) and value.opaque


def _index(key: Any) -> Any:
    if any(isinstance(part, _Recorder) for part in (key if isinstance(key, tuple) else (key,))):
        raise TraceError("it selects entries by the value of x; use np.where")
    return key


def _apply(ufunc: np.ufunc, *operands: Any) -> Any:
    name = ufunc.__name__
    numbers = [operand for operand in operands if not isinstance(operand, Term)]
    if len(numbers) == len(operands):
        return ufunc(*operands)
    if name in _COMPOSED:
        return _COMPOSED[name](*operands)
    if name == "multiply" and numbers == [0]:  # or a dense matrix's zeros would fill the pattern
        return 0.0
    return Term((_OPERATORS[name], *map(node_of, operands)))


def _product(left: Any, right: Any) -> Any:
    is_numeric = hasattr(left, "tocsr") or (isinstance(left, np.ndarray) and left.dtype != object)
    if is_numeric and left.ndim == 2 and elements(right).ndim == 1:
        rows = matrix_rows(left, [node_of(item) for item in elements(right)])
        return np.array([Term(row) if isinstance(row, tuple) else row for row in rows], dtype=object)
    if hasattr(right, "tocsr"):
        return _product(right.T, left)
    return np.matmul(elements(left), elements(right))


def _choice(condition: Any, if_true: Any, if_false: Any) -> Any:
    if not isinstance(condition, Term):
        return if_true if condition else if_false
    return Term(("if", condition.node, node_of(if_true), node_of(if_false)))


def _clip(array: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    result = TermArray(elements(array), False)
    for ufunc, limit in ((np.maximum, limits.get("min", a_min)), (np.minimum, limits.get("max", a_max))):
        result = result if limit is None else ufunc(result, limit)
    return result if isinstance(result, Term) else _plain(result)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    each = np.frompyfunc(functools.partial(_apply, ufunc), 2, 1)
    return lambda array, axis=None, **keywords: each.reduce(
        array.ravel() if axis is None else array, axis or 0, **keywords
    )


# NumPy's own versions of these would ask for the truth of a comparison.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": np.frompyfunc(_choice, 3, 1),
    "clip": _clip,
    "max": _reduction(np.maximum),
    "amax": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "amin": _reduction(np.minimum),
}


def traced_model(problem: Problem) -> nlio.Model:
    """The model of `problem`, with its variables in the same order. Raises ValueError if there is none."""
    n = len(problem.x0)
    partners = np.arange(n) if problem.equations is None else np.where(problem.equations, -1, np.arange(n))
    model, _, row_order = nlio.build(
        _expressions(problem),
        x0=problem.x0,
        lower=problem.bounds[0],
        upper=problem.bounds[1],
        partners=partners,
        variable_names=problem.names,
        row_names=problem.row_names,
        keep_variable_order=True,
    )
    _compare(problem, model, np.argsort(row_order))
    return model


def _expressions(problem: Problem) -> list[Any]:
    variables = [("x", j) for j in range(len(problem.x0))]
    if problem._matrix is not None and not is_operator(problem._matrix):
        constants = np.ravel(problem.fun(np.zeros(len(variables)))).tolist()
        return [
            ("+", *parts) for parts in zip(matrix_rows(problem._matrix, variables), constants, strict=True)
        ]
    failures: list[Exception] = []
    for opaque in (False, True):
        x: Any = TermArray(np.array([Term(variable) for variable in variables], dtype=object), opaque)
        try:
            rows = [node_of(row) for row in elements(problem.fun(x)).ravel()]
        except Exception as error:  # whatever F does with a stand-in, the cause is the same to the user
            failures.append(error.__cause__ if isinstance(error.__cause__, TraceError) else error)
            continue
        if len(rows) != len(variables):
            raise ValueError(f"F has {len(rows)} entries for {len(variables)} variables")
        return rows
    cause = next((error for error in failures if isinstance(error, TraceError)), failures[0])
    reason = cause if isinstance(cause, TraceError) else f"it raised {type(cause).__name__}: {cause}"
    raise ValueError(
        f"F cannot be traced, so it cannot be written to a .nl file: {reason}. "
        "Only arithmetic, matrix products and NumPy's elementary functions of x can be recorded."
    ) from cause


def _compare(problem: Problem, model: nlio.Model, rows: Any) -> None:
    """Refuse a trace that is not F, as when F looks at the type of x or has a state of its own."""
    random = np.random.default_rng(0)
    start = np.clip(problem.x0, *problem.bounds)
    for spread in np.linspace(0, 1, _TRIAL_POINTS):
        x = np.clip(start + spread * (1 + np.abs(start)) * random.uniform(-1, 1, start.size), *problem.bounds)
        try:
            with np.errstate(all="ignore"):
                wanted = np.ravel(problem.fun(x.copy()))
        except (ArithmeticError, ValueError):
            continue
        found = model.evaluate(x)[rows]
        defined = np.isfinite(wanted) & np.isfinite(found)
        # Terms may cancel, so the rounding error is measured against their size, not the sum's.
        slopes = np.nan_to_num(model.jacobian_values(x), posinf=0.0, neginf=0.0) * x[model.indices]
        sizes = np.bincount(entry_rows(model.indptr), np.abs(slopes), start.size)[rows]
        errors = np.abs(np.where(defined, found, 0) - np.where(defined, wanted, 0))
        for i in np.flatnonzero(errors > 1e-6 * (1 + sizes + np.abs(np.where(defined, wanted, 0))))[:1]:
            raise ValueError(
                f"F cannot be traced faithfully: at a trial point {label(problem.row_names, int(i), 'F')} is "
                f"{wanted[i]:.9g}, but the recorded expression gives {found[i]:.9g}."
            )
