"""Expressions with inputs, as a graph in arrays, and what is left of them once the inputs have values."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._arrays import Array, offsets, ranges, run_starts, stable_order, where
from .._evaluate.operators import OPERATORS
from .._tape import DIVIDE, MULTIPLY, NEGATE, POWER, SUM

_IF_OPCODE = 35
_REDUCTIONS: dict[int, np.ufunc] = {SUM: np.add, 11: np.minimum, 12: np.maximum}


class Batch(NamedTuple):
    """Nodes with one operator, whose operands are all in earlier batches."""

    op: int
    nodes: slice
    edges: slice


class Folding(NamedTuple):
    """By node, for given inputs."""

    values: Array  # NaN if the node varies or is undefined
    varies: Array
    link: Array  # the node that it merely repeats, or itself
    inner: Array  # the node of which it is a constant multiple, or -1
    factors: Array  # that constant


class Circuit:
    """Operators over leaves. The first nodes are the leaves, and operands stand before their users.

    The arguments number the nodes in any order: `ops` and `counts` are by node, `operands` lists each node's
    in turn, and `leaves` and `roots` name nodes. A sum of one operand stands for that operand.
    """

    def __init__(self, ops: Array, counts: Array, operands: Array, leaves: Array, roots: Array) -> None:
        first_edge = offsets(counts)
        depths = _depths(counts, first_edge, operands)
        inner = where(counts > 0)
        keys = (depths.max(initial=0) - depths[inner]) * 128 + ops[inner]
        by_key = stable_order(keys)
        order = np.concatenate([leaves, inner[by_key]])
        position = np.empty(len(order), np.intp)
        position[order] = np.arange(len(order))
        self.n_leaves = len(leaves)
        self.ops, self.counts = ops[order], counts[order]
        self.first_edge = offsets(self.counts)
        self.operands = position[operands[ranges(first_edge[order], self.counts)]]
        self.roots = position[roots]
        cuts = [*(self.n_leaves + where(run_starts(keys[by_key]))).tolist(), len(order)]
        self.batches = [
            Batch(int(self.ops[a]), slice(a, b), slice(*self.first_edge[[a, b]].tolist()))
            for a, b in pairwise(cuts)
        ]

    def fold(self, leaf_values: Array, leaf_varies: Array) -> Folding:
        """Evaluate what no varying leaf can change. Zero times anything is zero, as in Pyomo and AMPL."""
        size = len(self.ops)
        folding = Folding(
            np.empty(size), np.empty(size, bool), np.arange(size), np.full(size, -1, np.intp), np.empty(size)
        )
        folding.values[: self.n_leaves] = np.where(leaf_varies, np.nan, leaf_values)
        folding.varies[: self.n_leaves] = leaf_varies
        with np.errstate(all="ignore"):
            for batch in self.batches:
                operands = folding.link[self.operands[batch.edges]]
                if batch.op in _REDUCTIONS:
                    self._fold_lists(folding, batch, operands)
                else:
                    by_place = operands.reshape(batch.nodes.stop - batch.nodes.start, -1).T
                    _fold_operators(folding, batch, np.ascontiguousarray(by_place))
        return folding

    def _fold_lists(self, folding: Folding, batch: Batch, operands: Array) -> None:
        starts = self.first_edge[batch.nodes] - batch.edges.start
        folding.values[batch.nodes] = _REDUCTIONS[batch.op].reduceat(folding.values[operands], starts)
        folding.varies[batch.nodes] = np.logical_or.reduceat(folding.varies[operands], starts)
        np.copyto(folding.link[batch.nodes], operands[starts], where=self.counts[batch.nodes] == 1)


def _fold_operators(folding: Folding, batch: Batch, operands: Array) -> None:
    op = batch.op
    values, varies, link, inner, factors = (field[batch.nodes] for field in folding)
    given, moving = folding.values[operands], folding.varies[operands]
    varies[:] = moving.any(axis=0)
    if op == NEGATE:
        values[:], inner[:], factors[:] = -given[0], operands[0], -1.0
        return
    values[:] = OPERATORS[op].value(*given)
    if OPERATORS[op].checked:
        values[np.isinf(values) & np.isfinite(given).all(axis=0)] = np.nan
    if op == MULTIPLY:
        inner[:] = np.where(moving[0], np.where(moving[1], -1, operands[0]), operands[1])
        factors[:] = np.where(moving[0], given[1], given[0])
        settled = (given == 0).any(axis=0)
        values[settled], varies[settled] = 0.0, False
    elif op == DIVIDE:
        inner[:], factors[:] = np.where(moving[1], -1, operands[0]), 1 / given[1]
        settled = (given[0] == 0) & moving[1]
        values[settled], varies[settled] = 0.0, False
    elif op == POWER:
        np.copyto(link, operands[0], where=given[1] == 1)
        settled = given[1] == 0
        values[settled], varies[settled] = 1.0, False
    elif op == _IF_OPCODE:
        decided = ~np.isnan(given[0])
        np.copyto(link, np.where(given[0] != 0, operands[1], operands[2]), where=decided)
        varies[:] = np.where(decided, folding.varies[link], moving[0])


def _depths(counts: Array, first_edge: Array, operands: Array) -> Array:
    """The length of the longest path to each operator from one that nothing uses."""
    waiting = np.bincount(operands, minlength=len(counts))
    depths, scratch = np.zeros(len(counts), np.intp), np.empty(len(counts), np.intp)
    frontier, depth = where((waiting == 0) & (counts > 0)), 0
    while frontier.size:
        depths[frontier], depth = depth, depth + 1
        reached = operands[ranges(first_edge[frontier], counts[frontier])]
        reached = reached[counts[reached] > 0]
        np.subtract.at(waiting, reached, 1)
        reached = reached[waiting[reached] == 0]
        places = np.arange(len(reached))
        scratch[reached] = places  # of a node that was reached several times, one place survives
        frontier = reached[scratch[reached] == places]
    if waiting[counts > 0].any():
        raise ValueError("an expression contains itself")
    return depths
