"""Models from one circuit, for many values of its inputs.

An input is folded in as the constant that it is, so a model is as quick and as sparse as one read from a
file, and does not depend on what was compiled before it. What the new values leave unchanged is used again.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, distinct, follow, offsets, ranges, stable_order, where
from .._contents import Contents, Terms
from .._evaluate import make_evaluator
from .._evaluate.compiler import Planner
from .._header import Header
from .._model import Model
from .._tape import CONSTANT, DEFINED, MULTIPLY, OBJECTIVE, ROW, SUM, VARIABLE, Tape
from .circuit import Circuit, Folding


class Split(NamedTuple):
    """Each root as a constant plus weighted nodes. The terms' columns are nodes, and may repeat."""

    constants: Array
    linear: Terms  # the leaves
    parts: Terms  # the others, sorted by row


def split_roots(circuit: Circuit, folding: Folding, roots: Array) -> Split:
    """Multiply out the sums and constant factors at the top of each root, but for those that are shared."""
    link = folding.link
    is_own_edge = (link == np.arange(len(link))).repeat(circuit.counts)
    uses = np.bincount(link[np.concatenate([circuit.operands[is_own_edge], roots])], minlength=len(link))
    rows, nodes, weights = np.arange(len(roots)), link[roots], np.ones(len(roots))
    ends = []
    while True:
        inner, varies, is_single = folding.inner[nodes], folding.varies[nodes], uses[nodes] == 1
        is_scaled = varies & (inner >= 0) & (is_single | (inner < circuit.n_leaves))
        is_sum = varies & is_single & (circuit.ops[nodes] == SUM)
        is_end = ~(is_scaled | is_sum)
        ends.append((rows[is_end], nodes[is_end], weights[is_end]))
        if is_end.all():
            break
        counts = circuit.counts[nodes[is_sum]]
        terms = link[circuit.operands[ranges(circuit.first_edge[nodes[is_sum]], counts)]]
        scaled_weights = weights[is_scaled] * folding.factors[nodes[is_scaled]]
        rows = np.concatenate([rows[is_scaled], rows[is_sum].repeat(counts)])
        weights = np.concatenate([scaled_weights, weights[is_sum].repeat(counts)])
        nodes = np.concatenate([inner[is_scaled], terms])
    rows, nodes, weights = (np.concatenate(field) for field in zip(*ends, strict=True))
    varies = folding.varies[nodes]
    constants = np.bincount(rows[~varies], weights[~varies] * folding.values[nodes[~varies]], len(roots))
    linear, parts = where(varies & (nodes < circuit.n_leaves)), where(varies & (nodes >= circuit.n_leaves))
    parts = parts[stable_order(rows[parts])]
    linear_terms, other_terms = (Terms(rows[k], nodes[k], weights[k]) for k in (linear, parts))
    return Split(constants.astype(float), linear_terms, other_terms)


class Skeleton:
    """A tape without its numbers. It serves all inputs under which the same nodes vary and repeat others.

    First come the nodes with several uses, as defined variables. A root with k parts is then a sum of k
    products, each of a weight and a part, and of its constant; with none it is the constant alone.

    Attributes
    ----------
    ops, starts : ndarray
        As in a `Tape`.
    n_defined : int
    leaves : ndarray
        The varying leaf at each of its uses.
    """

    def __init__(self, circuit: Circuit, folding: Folding, parts: Terms, n_roots: int) -> None:
        targets = folding.link[circuit.operands]
        is_live = _reached(circuit, folding, targets, parts.columns)
        edges = where(is_live.repeat(circuit.counts))
        used = np.concatenate([targets[edges], parts.columns])
        is_defined = is_live & (np.bincount(used, minlength=len(is_live)) > 1)
        is_inline, defined = is_live & ~is_defined, where(is_defined)
        sizes, lengths = _sizes(circuit, targets, is_inline)

        part_ends = offsets(lengths[parts.columns] + 2)
        first_part = offsets(np.bincount(parts.rows, minlength=n_roots))
        n_parts = np.diff(first_part)
        root_sizes = np.diff(part_ends[first_part]) + 1 + (n_parts > 0)
        self.n_defined = len(defined)
        self.starts = offsets(np.concatenate([sizes[defined], root_sizes]))
        root_starts = self.starts[self.n_defined : -1]
        products = (root_starts + 1 - part_ends[first_part[:-1]]).repeat(n_parts) + part_ends[:-1]

        heads = np.concatenate([defined, parts.columns[is_inline[parts.columns]]])
        head_places = np.concatenate([self.starts[: self.n_defined], products[is_inline[parts.columns]] + 2])
        places = _edge_places(circuit, edges, targets[edges], lengths, is_inline, heads, head_places)
        places = np.concatenate([places, products + 2])

        self.ops, self._values = np.empty(self.starts[-1], np.uint8), np.zeros(self.starts[-1])
        self.ops[places] = np.where(folding.varies[used], VARIABLE, CONSTANT)
        for chosen, nodes in ((places[is_inline[used]], used[is_inline[used]]), (head_places, heads)):
            self.ops[chosen], self._values[chosen] = circuit.ops[nodes], circuit.counts[nodes]
        self.ops[root_starts], self._values[root_starts] = SUM, n_parts + 1
        self._weights, self._root_constants = products + 1, self.starts[self.n_defined + 1 :] - 1
        self.ops[products], self.ops[self._weights], self.ops[self._root_constants] = (
            MULTIPLY,
            CONSTANT,
            CONSTANT,
        )

        is_constant, is_reference = ~folding.varies[used], is_defined[used]
        is_leaf = ~is_constant & (used < circuit.n_leaves)
        self._constants = places[is_constant], used[is_constant]
        self._references = places[is_reference], defined.searchsorted(used[is_reference])
        self._leaf_places, self.leaves = places[is_leaf], used[is_leaf]

    def values(self, folding: Folding, split: Split, columns: Array, n: int) -> Array:
        """The tape's numbers, where the leaves have these `columns` among `n` variables."""
        values = self._values.copy()
        values[self._constants[0]] = folding.values[self._constants[1]]
        values[self._references[0]] = n + self._references[1]
        values[self._leaf_places] = columns[self.leaves]
        values[self._weights], values[self._root_constants] = split.parts.coefficients, split.constants
        return values


def _reached(circuit: Circuit, folding: Folding, targets: Array, tops: Array) -> Array:
    """Mark the varying operators at or below `tops`."""
    marks = np.zeros(len(circuit.ops), bool)
    marks[tops] = True
    for _, nodes, edges in reversed(circuit.batches):
        marks[nodes] &= folding.varies[nodes]
        marks[targets[edges][marks[nodes].repeat(circuit.counts[nodes])]] = True
    marks[: circuit.n_leaves] = False
    return marks


def _sizes(circuit: Circuit, targets: Array, is_inline: Array) -> tuple[Array, Array]:
    """By node: the tokens of its own expression, and the tokens that it takes as an operand."""
    sizes, lengths = np.ones(len(circuit.ops), np.intp), np.ones(len(circuit.ops), np.intp)
    for _, nodes, edges in circuit.batches:
        sizes[nodes] += np.add.reduceat(lengths[targets[edges]], circuit.first_edge[nodes] - edges.start)
        np.copyto(lengths[nodes], sizes[nodes], where=is_inline[nodes])
    return sizes, lengths


def _edge_places(
    circuit: Circuit, edges: Array, used: Array, lengths: Array, is_inline: Array, heads: Array, starts: Array
) -> Array:
    """The token at which each of `edges` begins, given that the nodes `heads` begin at `starts`."""
    size = len(circuit.ops)
    users = np.arange(size).repeat(circuit.counts)[edges]
    before = offsets(lengths[used])
    distances = 1 + before[:-1] - before[np.arange(len(edges)) - (edges - circuit.first_edge[users])]
    # One more node, at place 0, stands above all heads.
    parents, places = np.full(size + 1, size, np.intp), np.zeros(size + 1, np.intp)
    inner = is_inline[used]
    parents[used[inner]], places[used[inner]] = users[inner], distances[inner]
    places[heads] = starts
    follow(parents, places, np.add)
    result: Array = places[users] + distances
    return result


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
        self._planner = Planner()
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

    def root_values(self, leaf_values: Array) -> Array:
        """The value of every root, whether or not a compiled model holds it."""
        circuit = self._circuit
        values: Array = circuit.fold(leaf_values, np.zeros(circuit.n_leaves, bool)).values[circuit.roots]
        return values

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
            Model(contents, evaluator=make_evaluator(contents, self._planner)),
            variables,
            request.rows[order[:m]],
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
