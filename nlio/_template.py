"""Models from one circuit, for many values of its inputs.

An input is folded in as the constant that it is, so a model is as quick and as sparse as one read from a
file, and does not depend on what was compiled before it. What the new values leave unchanged is used again.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array, distinct, stable_order, where
from ._circuit import Circuit, Folding
from ._contents import Contents, Terms
from ._evaluator import Recompiler
from ._header import Header
from ._lowering import Skeleton, Split, split_roots
from ._model import Model
from ._tape import DEFINED, OBJECTIVE, ROW, Tape


class Request(NamedTuple):
    """What to compile. The circuit's first leaves are the variables."""

    values: Array  # by leaf; those of free variables are not read
    free: Array  # by variable
    integer: Array  # by variable
    wanted: Array  # by variable: it gets a column even if no row holds it
    rows: Array  # among the roots
    objectives: Array  # among the roots
    maximise: Array  # by objective


class Compiled(NamedTuple):
    """A model whose start, bounds and pairs are still to be set, and what its columns and rows stand for."""

    model: Model
    variables: Array
    rows: Array


class UndefinedConstantError(ValueError):
    """A constant that a row needs is NaN, or a coefficient is infinite."""


class Template:
    """Compiles requests on one circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._latest: tuple[Request, Compiled | None] | None = None
        self._shape: tuple[tuple[Array, ...], Skeleton] | None = None
        self._recompiler = Recompiler()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, (self._circuit,)

    def compile(self, request: Request) -> Compiled | None:
        """The model, or None if it would have no variable."""
        varies = np.zeros(self._circuit.n_leaves, bool)
        varies[: len(request.free)] = request.free
        request = request._replace(values=np.where(varies, 0.0, request.values))
        with self._lock, np.errstate(all="ignore"):
            if self._latest is None or not _all_equal(self._latest[0], request):
                self._latest = None  # its memory can be used again
                self._latest = request, self._compiled(request, self._circuit.fold(request.values, varies))
            return self._latest[1]

    def _compiled(self, request: Request, folding: Folding) -> Compiled | None:
        circuit, m = self._circuit, len(request.rows)
        roots = circuit.roots[np.concatenate([request.rows, request.objectives])]
        split = split_roots(circuit, folding, roots)
        if not all(
            np.isfinite(numbers).all() for numbers in (split.constants, split.linear[2], split.parts[2])
        ):
            raise UndefinedConstantError("a coefficient or constant of the model has no finite value")
        shape = roots, folding.varies, folding.link
        if self._shape is None or not _all_equal(self._shape[0], shape):
            self._shape = shape, Skeleton(circuit, folding, split.parts, len(roots))
        skeleton = self._shape[1]

        linear = _summed(split.linear, len(request.free))
        variables, n_nonlinear = _variable_order(request, skeleton, linear)
        if not (n := len(variables)):
            return None
        columns = np.zeros(len(request.free), np.intp)
        columns[variables] = np.arange(n)
        values = skeleton.values(folding, split, columns, n)
        if np.isnan(values).any():
            raise UndefinedConstantError("a coefficient or constant of the model has no finite value")
        # The format wants the nonlinear rows first, and the nonlinear objectives.
        is_linear = np.bincount(split.parts.rows, minlength=len(roots)) == 0
        order = stable_order(is_linear + 2 * (np.arange(len(roots)) >= m))
        places = order.argsort()
        tape = _tape(skeleton, values, places, request.maximise)
        jacobian, gradients = _terms(linear, split, places, columns, m, n, n_nonlinear)
        header = _header(request, variables, n_nonlinear, ~is_linear, skeleton.n_defined)
        free, unbounded, unpaired = np.full(n, np.inf), np.full(m, np.inf), np.full(m, -1)
        by_variable, by_row = (np.zeros(n), -free, free), (-unbounded, unbounded, unpaired, unpaired + 1)
        contents = Contents(header, tape, jacobian, gradients, *by_variable, *by_row)
        return Compiled(
            Model(contents, evaluator=self._recompiler(contents)), variables, request.rows[order[:m]]
        )


def _all_equal(first: tuple[Array, ...], second: tuple[Array, ...]) -> bool:
    return all(np.array_equal(a, b, equal_nan=a.dtype == float) for a, b in zip(first, second, strict=True))


def _summed(terms: Terms, width: int) -> Terms:
    """Sorted terms without repeats, and without those that cancel."""
    keys, places = distinct(terms.rows.astype(np.intp) * width + terms.columns)
    sums = np.bincount(places, terms.coefficients, len(keys)).astype(float)
    rows, columns = np.divmod(keys[sums != 0], max(width, 1))
    return Terms(rows, columns, sums[sums != 0])


def _variable_order(request: Request, skeleton: Skeleton, linear: Terms) -> tuple[Array, int]:
    """The variables that get a column, and how many lead as nonlinear. The wanted ones count among those."""
    leads, occurs = request.wanted.copy(), np.zeros(len(request.free), bool)
    leads[skeleton.leaves] = occurs[linear.columns] = True
    chosen = where(leads | occurs)
    return chosen[stable_order(2 * ~leads[chosen] + request.integer[chosen])], int(leads.sum())


def _tape(skeleton: Skeleton, values: Array, places: Array, maximise: Array) -> Tape:
    counts = skeleton.n_defined, len(places) - len(maximise), len(maximise)
    kinds = np.array([DEFINED, ROW, OBJECTIVE], np.uint8).repeat(counts)
    indices = np.concatenate([np.arange(counts[0]), places[: counts[1]], places[counts[1] :] - counts[1]])
    tags = np.concatenate([np.zeros(counts[0] + counts[1], np.intp), maximise.astype(np.intp)])
    return Tape(skeleton.ops, values, skeleton.starts, kinds, indices, tags)


def _terms(
    linear: Terms, split: Split, places: Array, columns: Array, m: int, n: int, n_nonlinear: int
) -> tuple[Terms, Terms]:
    """The J and G segments. Compiling completes the rows' pattern; an objective lists what it might hold."""
    curved = places[np.unique(split.parts.rows[split.parts.rows >= m])]
    rows = np.concatenate([places[linear.rows], curved.repeat(n_nonlinear)])
    keys = rows * n + np.concatenate([columns[linear.columns], np.tile(np.arange(n_nonlinear), len(curved))])
    keys, slots = distinct(keys)
    coefficients = np.bincount(slots[: len(linear.rows)], linear.coefficients, len(keys)).astype(float)
    owners, variables = (part.astype(np.int32) for part in np.divmod(keys, n))
    cut = owners.searchsorted(m)
    return (
        Terms(owners[:cut], variables[:cut], coefficients[:cut]),
        Terms(owners[cut:] - m, variables[cut:], coefficients[cut:]),
    )


def _header(request: Request, variables: Array, n_nonlinear: int, is_curved: Array, n_defined: int) -> Header:
    m, integer = len(request.rows), request.integer[variables]
    n_curved_objectives = int(is_curved[m:].sum())
    in_both = n_nonlinear if n_curved_objectives else 0
    nonlinear, others = int(integer[:n_nonlinear].sum()), int(integer[n_nonlinear:].sum())
    return Header(
        n_variables=len(variables),
        n_rows=m,
        n_objectives=len(request.objectives),
        n_nonlinear_rows=int(is_curved[:m].sum()),
        n_nonlinear_objectives=n_curved_objectives,
        nonlinear_variables=(n_nonlinear, in_both, in_both),
        discrete=(0, others, nonlinear, 0, 0) if in_both else (0, others, 0, nonlinear, 0),
        defined=(n_defined, 0, 0, 0, 0) if in_both else (0, n_defined, 0, 0, 0),
    )
