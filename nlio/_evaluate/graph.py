"""From the tape to a computational graph, laid out in batches that NumPy can evaluate at once.

All values live in one array of *slots*: the variables, the number 1, and then the nodes. An edge
is a slot times a weight, which absorbs constants, negations, constant factors and references to
defined variables. Every addition becomes a weighted sum; none is reordered or multiplied out.

A node with one use belongs to the *tree* of its user. A tree's root is a row, or a *shared* node: a
defined variable with several uses. Trees are ordered in *stages*, each using only earlier ones.
A batch is all nodes with the same stage, depth in their tree, operator and number of operands.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, distinct, follow, offsets, ranges, run_starts, stable_order, where
from .._tape import (
    ADD,
    CONSTANT,
    DEFINED,
    MULTIPLY,
    NEGATE,
    POWER,
    ROW,
    SQUARE,
    SUBTRACT,
    SUM,
    VARIABLE,
    Tape,
    operand_tokens,
)
from .operators import EVEN_POWER, FIXED_BASE, FIXED_EXPONENT, ODD_POWER


class Graph(NamedTuple):
    """Nodes in the order of evaluation. Node k has the slot ``n + 1 + k``."""

    n: int
    ops: Array  # by node
    first_edge: Array  # by node; one more at the end, from where the rows have one edge each
    slots: Array  # by edge
    weights: Array  # by edge
    uses: Array  # by node: the one edge that leads to it, or -1 if it is shared
    trees: Array  # by node: its row, or the number of rows plus the number of its shared root
    stages: Array  # by shared node, ascending
    batches: Array  # the first node of each batch; one more at the end

    @property
    def n_rows(self) -> int:
        return len(self.slots) - int(self.first_edge[-1])


class _Nodes(NamedTuple):
    """The first fields of a graph, in the order of the tape."""

    ops: Array
    first_edge: Array
    slots: Array
    weights: Array


def make_graph(tape: Tape, n: int) -> Graph:
    """The graph of the rows of a model with `n` variables."""
    with np.errstate(all="ignore"):
        return _schedule(_make_nodes(tape, n), n)


def _make_nodes(tape: Tape, n: int) -> _Nodes:
    arities = tape.arities()
    operators = where(arities > 0)
    counts = arities[operators]
    first_edge = offsets(counts)
    operands = operand_tokens(arities, operators, first_edge)
    del arities
    ops = tape.ops[operators]
    left, right = operators + 1, operands[first_edge[1:] - 1]
    left_fixed, right_fixed = tape.ops[left] == CONSTANT, tape.ops[right] == CONSTANT
    powers = where((ops == POWER) | (ops == FIXED_EXPONENT) | (ops == FIXED_BASE))
    if powers.size:
        ops[powers] = _power_cases(left_fixed[powers], right_fixed[powers], tape.values[right[powers]])
        counts[ops == SQUARE] = 1

    is_scaled = (ops == MULTIPLY) & (left_fixed | right_fixed)
    factors, others = (np.where(left_fixed, *sides)[is_scaled] for sides in ((left, right), (right, left)))
    link, weights = _resolve(tape, n, operators[is_scaled], factors, others)

    kept = where(~is_scaled & (ops != NEGATE))
    ops, counts = ops[kept], counts[kept]
    edges = np.concatenate([operands[ranges(first_edge[kept], counts)], tape.starts[tape.expressions(ROW)]])
    del operands
    weights, edges = weights[edges], link[edges]
    link[operators[kept]] = np.arange(n + 1, n + 1 + len(kept))  # from here on, the slot of a node's token
    slots, kinds = link[edges], tape.ops[edges]
    variables, constants = where(kinds == VARIABLE), where((kinds >= CONSTANT) & (kinds != VARIABLE))
    slots[variables] = tape.values[edges[variables]]
    slots[constants] = n
    weights[constants] *= tape.values[edges[constants]]
    first_edge = offsets(counts)
    weights[first_edge[:-1][ops == SUBTRACT] + 1] *= -1.0
    ops[(ops == ADD) | (ops == SUBTRACT)] = SUM
    return _Nodes(ops, first_edge, slots, weights)


def _resolve(tape: Tape, n: int, products: Array, factors: Array, others: Array) -> tuple[Array, Array]:
    """Write each token as a weight times another, past negations, references and constant `factors`."""
    link = np.arange(len(tape.ops), dtype=np.int32)
    weights = np.ones(len(link))
    link[products], weights[products] = others, tape.values[factors]
    negated = where(tape.ops == NEGATE)
    link[negated], weights[negated] = negated + 1, -1.0
    references = where((tape.ops == VARIABLE) & (tape.values >= n))
    link[references] = tape.starts[tape.expressions(DEFINED)][tape.values[references].astype(np.intp) - n]
    follow(link, weights, np.multiply)
    return link, weights


def _power_cases(fixed_base: Array, fixed_exponent: Array, exponents: Array) -> Array:
    cases = np.where(fixed_base, FIXED_BASE, POWER)
    fixed_exponent = fixed_exponent & (exponents != 0)  # x^0 must pass on a failure of x
    cases[fixed_exponent] = FIXED_EXPONENT
    parity = np.abs(exponents - 2 * np.rint(exponents / 2))
    cases[fixed_exponent & (parity == 0)] = EVEN_POWER
    cases[fixed_exponent & (parity == 1)] = ODD_POWER
    cases[fixed_exponent & (exponents == 2)] = SQUARE
    return cases


def _schedule(nodes: _Nodes, n: int) -> Graph:
    size, inner_edges = len(nodes.ops), int(nodes.first_edge[-1])
    m = len(nodes.slots) - inner_edges
    counts = np.diff(nodes.first_edge)
    edges = where(nodes.slots > n)
    used = nodes.slots[edges].astype(np.intp) - (n + 1)
    # Rows count as nodes here, numbered after the real ones.
    users = np.concatenate([np.arange(size).repeat(counts), np.arange(size, size + m)])[edges]
    n_uses = np.bincount(used, minlength=size)
    is_single = n_uses[used] == 1
    roots, depths = np.arange(size + m, dtype=np.intp), np.zeros(size + m, np.intp)
    roots[used[is_single]], depths[used[is_single]] = users[is_single], 1
    follow(roots, depths, np.add)

    stages = _stages(roots[users[~is_single]], used[~is_single], size, m)
    shared = where(stages[:size] >= 0)
    shared = shared[stable_order(stages[shared])]
    trees = np.empty(size + m, np.int32)
    trees[size:], trees[shared] = np.arange(m), np.arange(m, m + len(shared))

    order = where(stages[roots[:size]] >= 0)
    order, batches = _sort_into_batches(order, stages[roots[order]], depths[order], nodes.ops, counts)
    new_slots = np.arange(n + 1 + size, dtype=np.int32)
    new_slots[n + 1 + order] = np.arange(n + 1, n + 1 + len(order))
    counts = counts[order]
    edges = np.concatenate([ranges(nodes.first_edge[order], counts), np.arange(inner_edges, inner_edges + m)])
    slots = new_slots[nodes.slots[edges]]
    uses = np.empty(len(order), np.int32)
    inner = where(slots > n)
    uses[slots[inner] - (n + 1)] = inner
    uses[new_slots[n + 1 + shared] - (n + 1)] = -1
    by_node = nodes.ops[order], offsets(counts), slots, nodes.weights[edges], uses, trees[roots[order]]
    return Graph(n, *by_node, stages[shared], batches)


def _stages(users: Array, used: Array, size: int, m: int) -> Array:
    """The stage of each root, given which tree uses which shared node; -1 if no row depends on it."""
    stages = np.full(size + m, -1, np.intp)
    stages[used[users >= size]] = 0
    among_shared = where(users < size)
    if among_shared.size:
        # A user stands later on the tape than what it uses, so one pass from the end finds the longest paths.
        pairs = distinct(users[among_shared] * size + used[among_shared])[0][::-1]
        members, places = distinct(np.concatenate([pairs // size, pairs % size]))
        distances = stages[members].tolist()
        for user, member in zip(places[: len(pairs)].tolist(), places[len(pairs) :].tolist(), strict=True):
            if distances[user] >= 0 and distances[user] >= distances[member]:
                distances[member] = distances[user] + 1
        stages[members] = distances
    is_needed = stages >= 0
    last = stages.max(initial=-1)
    stages[is_needed] = last - stages[is_needed]
    stages[size:] = last + 1
    return stages


def _sort_into_batches(
    nodes: Array, stages: Array, depths: Array, ops: Array, counts: Array
) -> tuple[Array, Array]:
    """Order `nodes` for evaluation; also return where each batch starts."""
    ops = ops[nodes]
    widths = np.where(ops == SUM, 0, counts[nodes])  # sums of any length go together
    deepest = int(depths.max(initial=0))
    present = np.bincount(ops) > 0
    keys = (stages * (deepest + 1) + (deepest - depths)) * present.sum() + (present.cumsum() - 1)[ops]
    order = stable_order(keys)
    changes = run_starts(keys[order])
    if (run_starts(widths[order]) & ~changes).any():  # lists of several lengths
        order = stable_order(widths)
        order = order[stable_order(keys[order])]
        changes = run_starts(keys[order]) | run_starts(widths[order])
    return nodes[order], np.append(where(changes), len(order))
