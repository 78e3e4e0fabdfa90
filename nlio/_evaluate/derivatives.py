"""Plan the Jacobian: reverse mode inside each tree, the chain rule across shared nodes.

The *adjoint* of an edge is the derivative of its tree's root with respect to it. Only the edges of
nonlinear nodes have one that must be computed; they are kept in an array whose place 0 holds 1.
Any other edge has a constant multiple of one of those, so sums cost nothing at run time.

Adding up the adjoints of a tree's leaves gives its *entries*: the derivatives with respect to
variables, and the *multipliers*, which are those with respect to shared nodes. Stage by stage, each
multiplier times the entries of its shared node is then added to the entries of the user.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, distinct, follow, offsets, ranges, where
from .._contents import Terms
from .._errors import NLError
from .._tape import SUM
from .graph import Graph

# Chains of defined variables can make the work quadratic in the size of the file.
_FREE_PRODUCTS = 20_000_000
_PRODUCTS_PER_INPUT = 200


class Stage(NamedTuple):
    """``entries[start + targets] += entries[multipliers] * entries[factors]``, below `stop`."""

    start: int
    stop: int
    targets: Array
    multipliers: Array
    factors: Array


class Plan(NamedTuple):
    """The entries are the multipliers, then those of the shared nodes, and last the Jacobian's."""

    pattern: Terms  # the J segments, completed by what the expressions use
    n_adjoints: int
    first_adjoint: Array  # by batch: operand k of its node i has this place plus k * size + i
    sources: Array  # by node: its adjoint is `scales` times the one in this place
    scales: Array
    leaves: Terms  # entry (sorted), place of an adjoint, factor
    n_entries: int
    stages: list[Stage]
    is_constant: Array  # by Jacobian entry
    leaf_edges: Array  # the edge behind each of `leaves`


def make_plan(graph: Graph, linear: Terms) -> Plan:
    """Plan the derivatives of `graph` plus the terms `linear`."""
    n, m = graph.n, graph.n_rows
    with np.errstate(all="ignore"):
        first_adjoint, sources, scales, edge_sources, edge_scales = _adjoints(graph)
    edge_trees = np.concatenate([graph.trees.repeat(np.diff(graph.first_edge)), np.arange(m, dtype=np.int32)])
    is_shared = np.concatenate([np.zeros(n + 1, bool), graph.uses < 0])
    links, leaves = where(is_shared[graph.slots]), where(graph.slots < n)
    chain = _Chain(graph, edge_trees[links], graph.trees[graph.slots[links] - (n + 1)], len(linear.rows))
    keys = edge_trees[leaves].astype(np.intp) * n + graph.slots[leaves]
    del edge_trees
    entries, pattern = chain.number_entries(keys, linear)
    del keys
    edges, entries = np.concatenate([links, leaves]), np.concatenate([chain.link_entries, entries])
    order = entries.argsort(kind="stable")
    edges = edges[order]
    terms = Terms(entries[order], edge_sources[edges], edge_scales[edges])

    varies = np.zeros(chain.size, bool)
    varies[terms.rows[terms.columns != 0]] = True
    for stage in chain.stages:
        varies[stage.start + stage.targets[varies[stage.multipliers] | varies[stage.factors]]] = True
    is_constant = ~varies[chain.size - len(pattern.rows) :]
    n_adjoints = int(first_adjoint[-1])
    return Plan(
        pattern,
        n_adjoints,
        first_adjoint,
        sources,
        scales,
        terms,
        chain.size,
        chain.stages,
        is_constant,
        edges,
    )


def reweighted(plan: Plan, graph: Graph, linear: Terms) -> Plan:
    """`plan` for a graph and terms that differ from its own only in their weights and coefficients."""
    with np.errstate(all="ignore"):
        _, _, scales, _, edge_scales = _adjoints(graph)
    keys, stated = (terms.rows.astype(np.intp) * graph.n + terms.columns for terms in (plan.pattern, linear))
    coefficients = np.zeros(len(keys))
    coefficients[keys.searchsorted(stated)] = linear.coefficients
    return plan._replace(
        pattern=plan.pattern._replace(coefficients=coefficients),
        scales=scales,
        leaves=plan.leaves._replace(coefficients=edge_scales[plan.leaf_edges]),
    )


def _adjoints(graph: Graph) -> tuple[Array, Array, Array, Array, Array]:
    """The first place of each batch; source and scale of each node's adjoint, then of each edge's."""
    size, m = len(graph.ops), graph.n_rows
    counts, starts = np.diff(graph.first_edge), graph.batches[:-1]
    sizes = np.diff(graph.batches)
    is_sum = graph.ops == SUM
    first_adjoint = 1 + offsets(np.where(is_sum[starts], 0, sizes * counts[starts]))
    users = np.arange(size, dtype=np.int32).repeat(counts)
    places = np.zeros(len(graph.slots), np.int32)
    nonlinear = where(~is_sum)
    own_counts = counts[nonlinear]
    own = ranges(graph.first_edge[nonlinear], own_counts)
    strides = sizes.repeat(sizes)[nonlinear]
    bases = (first_adjoint[:-1] - starts).repeat(sizes)[nonlinear] + nonlinear
    bases -= graph.first_edge[nonlinear] * strides
    places[own] = bases.repeat(own_counts) + own * strides.repeat(own_counts)
    del own, strides, bases

    # A node under a sum inherits the sum's adjoint; the others are where inheritance starts.
    in_sum = np.concatenate([is_sum.repeat(counts), np.zeros(m, bool)])
    is_shared = graph.uses < 0
    heirs = where(in_sum[graph.uses] & ~is_shared)
    own_scales = np.where(is_shared, 1.0, graph.weights[graph.uses])
    origins, scales = np.arange(size), np.ones(size)
    origins[heirs], scales[heirs] = users[graph.uses[heirs]], own_scales[heirs]
    follow(origins, scales, np.multiply)
    scales *= own_scales[origins]
    sources = np.where(is_shared, 0, places[graph.uses])[origins]
    places[: len(users)] += (sources * is_sum).repeat(counts)
    edge_scales = graph.weights.copy()
    edge_scales[: len(users)] *= np.where(is_sum, scales, 1.0).repeat(counts)
    return first_adjoint, sources, scales, places, edge_scales


class _Chain:
    """Numbers the entries, finding stage by stage on which variables each tree depends."""

    def __init__(self, graph: Graph, users: Array, used: Array, n_linear: int) -> None:
        self.n, self.m = graph.n, graph.n_rows
        n_trees = self.m + len(graph.stages)
        pairs, self.link_entries = distinct(users.astype(np.intp) * n_trees + used)
        self.users, self.used = np.divmod(pairs, max(n_trees, 1))  # by multiplier
        self.size = len(pairs)
        self.first_tree = self.m + offsets(np.bincount(graph.stages))  # by stage
        self.first_entry = np.zeros(n_trees + 1, np.intp)  # by shared tree
        self.columns = np.zeros(self.size, np.intp)  # by entry; grows by doubling
        self.stages: list[Stage] = []
        self.budget = _FREE_PRODUCTS + _PRODUCTS_PER_INPUT * (len(graph.slots) + n_linear)

    def number_entries(self, keys: Array, linear: Terms) -> tuple[Array, Terms]:
        """The entry of each leaf, given as ``tree * n + variable``, and the Jacobian's pattern."""
        entries = np.empty(len(keys), np.intp)
        # Nodes are in the order of their stages, so the leaves of a stage are consecutive.
        n_shared = int(np.count_nonzero(keys >= self.m * self.n))
        stage_of = self.first_tree.searchsorted(keys[:n_shared] // self.n, "right") - 1
        cuts = offsets(np.bincount(stage_of, minlength=len(self.first_tree) - 1)).tolist()
        trees, links = self.first_tree.tolist(), self.users.searchsorted(self.first_tree).tolist()
        for k in range(len(trees) - 1):
            own = slice(cuts[k], cuts[k + 1])
            entries[own] = self.shared_stage(keys[own], trees[k], trees[k + 1], links[k], links[k + 1])
        entries[n_shared:], pattern = self.row_stage(keys[n_shared:], linear, links[0])
        return entries, pattern

    def products(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        """Key, multiplier and factor of each product that the given multipliers take part in."""
        used = self.used[start:stop]
        first = self.first_entry[used]
        counts = self.first_entry[used + 1] - first
        self.budget -= int(counts.sum())
        if self.budget < 0:
            raise NLError("the defined variables depend on each other too densely to be differentiated")
        multipliers, factors = np.arange(start, stop).repeat(counts), ranges(first, counts)
        return self.users[multipliers] * self.n + self.columns[factors], multipliers, factors

    def shared_stage(self, keys: Array, first_tree: int, last_tree: int, start: int, stop: int) -> Array:
        product_keys, multipliers, factors = self.products(start, stop)
        pattern, places = distinct(np.concatenate([keys, product_keys]))
        first, self.size = self.size, self.size + len(pattern)
        if self.size > len(self.columns):
            self.columns = np.concatenate([self.columns, np.zeros(self.size, np.intp)])
        trees, self.columns[first : self.size] = np.divmod(pattern, self.n)
        counts = np.bincount(trees - first_tree, minlength=last_tree - first_tree)
        self.first_entry[first_tree : last_tree + 1] = first + offsets(counts)
        if factors.size:
            self.stages.append(Stage(first, self.size, places[len(keys) :], multipliers, factors))
        return first + places[: len(keys)]

    def row_stage(self, keys: Array, linear: Terms, stop: int) -> tuple[Array, Terms]:
        product_keys, multipliers, factors = self.products(0, stop)
        wanted = np.concatenate([keys, product_keys])
        stated = linear.rows.astype(np.intp) * self.n + linear.columns
        places = stated.searchsorted(wanted)
        if (np.append(stated, -1)[places] != wanted).any():  # the J segments leave out a variable
            merged, places = distinct(np.concatenate([wanted, stated]))
            coefficients = np.zeros(len(merged))
            coefficients[places[len(wanted) :]] = linear.coefficients
            rows, columns = np.divmod(merged, self.n)
            linear = Terms(rows.astype(np.int32), columns.astype(np.int32), coefficients)
        first, self.size = self.size, self.size + len(linear.rows)
        if factors.size:
            targets = places[len(keys) : len(wanted)].copy()
            self.stages.append(Stage(first, self.size, targets, multipliers, factors))
        return first + places[: len(keys)], linear
