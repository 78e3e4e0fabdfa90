"""From a folded circuit to the parts of a .nl model: linear terms, and a tape for the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._arrays import Array, follow, offsets, ranges, stable_order, where
from ._circuit import Circuit, Folding
from ._contents import Terms
from ._tape import CONSTANT, MULTIPLY, SUM, VARIABLE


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
