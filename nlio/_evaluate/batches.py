"""Evaluate a graph and its Jacobian with one NumPy call for each batch of like nodes."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, WeightedSums, offsets, where
from .._contents import Terms
from .._tape import LISTS, SUM
from .derivatives import Plan
from .graph import Graph
from .operators import OPERATORS

# Longer batches are cut, so that their temporary arrays stay in the cache.
_LONGEST_BATCH = 16_384
# A dense product wins from this many linear terms, if one entry in so many is nonzero.
_FEWEST_DENSE = 200
_DENSE_ENTRIES_PER_TERM = 8


class _Gather:
    """Fetches ``weights * values[slots]`` by the cheapest means."""

    __slots__ = ("constants", "slots", "weights")

    def __init__(self, slots: Array, weights: Array, one: int) -> None:
        self.slots: Array | slice = slots.astype(np.intp, order="C")
        self.weights = self.constants = None
        if slots.size == 1:  # as in each of the many batches of a deep expression
            is_constant, is_plain, is_run = slots.item() == one, weights.item() == 1, slots.ndim == 1
        else:
            is_constant, is_plain = bool((slots == one).all()), bool((weights == 1).all())
            is_run = slots.ndim == 1 and bool((slots[1:] - slots[:-1] == 1).all())
        if is_constant:
            self.constants, self.slots = weights.copy(), slice(0)
            return
        if not is_plain:
            self.weights = weights.copy()
        if is_run:
            self.slots = slice(int(slots[0]), int(slots[-1]) + 1)

    def __call__(self, values: Array) -> Array:
        if self.constants is not None:
            return self.constants
        if self.weights is None:
            return values[self.slots]
        product: Array = values[self.slots] * self.weights
        return product


class Batch:
    """Nodes with one nonlinear operator, in the slots `span`."""

    __slots__ = ("adjoint", "is_ufunc", "operands", "operator", "partials", "span")

    def __init__(self, graph: Graph, plan: Plan, batch: int, start: int, stop: int) -> None:
        op, n = int(graph.ops[start]), graph.n
        self.operator = OPERATORS[op]
        self.is_ufunc = isinstance(self.operator.value, np.ufunc)
        self.span = slice(n + 1 + start, n + 1 + stop)
        edges = slice(graph.first_edge[start], graph.first_edge[stop])
        slots = graph.slots[edges].reshape(stop - start, -1).T
        weights = graph.weights[edges].reshape(stop - start, -1).T
        stride = int(graph.batches[batch + 1] - graph.batches[batch])
        first = int(plan.first_adjoint[batch] + start - graph.batches[batch])
        places: list[Array | slice]
        if op in LISTS:
            self.operands = [_Gather(slots, weights, n)]
            places = [first + stride * np.arange(len(slots))[:, None] + np.arange(stop - start)]
        else:
            self.operands = [_Gather(slots[k], weights[k], n) for k in range(len(slots))]
            places = [slice(first + k * stride, first + k * stride + stop - start) for k in range(len(slots))]
        self.adjoint = _Gather(plan.sources[start:stop], plan.scales[start:stop], 0)
        self.partials = [
            (partial, place)
            for partial, place, operand in zip(self.operator.partials, places, self.operands, strict=True)
            if partial is not None and operand.constants is None
        ]


class _Sums(NamedTuple):
    """A batch of sums, in the slots `span`."""

    span: slice
    sums: WeightedSums


class _DenseBodies:
    """Row bodies whose linear part is a dense matrix."""

    def __init__(self, graph: Graph, linear: Terms) -> None:
        roots = slice(graph.first_edge[-1], None)
        self.roots = _Gather(graph.slots[roots], graph.weights[roots], graph.n)
        self.matrix = np.zeros((graph.n_rows, graph.n))
        self.matrix[linear.rows, linear.columns] = linear.coefficients

    def __call__(self, values: Array) -> Array:
        x = values[: self.matrix.shape[1]]
        bodies: Array = self.matrix.dot(x)
        if bodies[0] != bodies[0]:  # a NaN in x must not spread through the zeros
            bodies = np.where(self.matrix != 0, self.matrix * x, 0.0).sum(axis=1)
        bodies += self.roots(values)
        return bodies


def _make_bodies(graph: Graph, linear: Terms, size: int) -> WeightedSums | _DenseBodies:
    count = np.count_nonzero(linear.coefficients)
    if count >= _FEWEST_DENSE and graph.n_rows * graph.n <= _DENSE_ENTRIES_PER_TERM * count:
        return _DenseBodies(graph, linear)
    return WeightedSums(*row_terms(graph, linear), (graph.n_rows, size))


class Sweep(NamedTuple):
    """What a forward sweep leaves for the reverse one. Never changed, so threads can share it."""

    values: Array  # by slot
    operands: list[list[Array]]  # by nonlinear batch
    had_trouble: bool


class BatchEvaluator:
    """Handles every model and every point; the faster evaluators of small models fall back on it."""

    def __init__(self, graph: Graph, plan: Plan) -> None:
        self.n, self.size = graph.n, graph.n + 1 + len(graph.ops)
        self.steps = self._make_steps(graph, plan)
        self.batches = [step for step in self.steps if isinstance(step, Batch)]
        self.selects = any(batch.operator.selects for batch in self.batches)
        self.bodies = _make_bodies(graph, plan.pattern, self.size)
        self.n_adjoints, self.stages = plan.n_adjoints, plan.stages
        self.entry_rows, self.is_constant = plan.pattern.rows, plan.is_constant
        self.first_entry = plan.n_entries - len(plan.is_constant)
        leaves = plan.leaves
        self.base = constant_entries(plan)
        self.entries = WeightedSums(*varying_leaves(plan), (plan.n_entries, plan.n_adjoints))
        n_links = leaves.rows.searchsorted(self.first_entry) if self.selects else 0
        self.links = leaves.rows[:n_links].copy(), leaves.columns[:n_links].copy()
        self.latest: Sweep | None = None

    def _make_steps(self, graph: Graph, plan: Plan) -> list[Batch | _Sums]:
        steps: list[Batch | _Sums] = []
        cuts = graph.batches.tolist()
        for batch, op in enumerate(graph.ops[graph.batches[:-1]].tolist()):
            start, stop = cuts[batch], cuts[batch + 1]
            if op == SUM:
                first = graph.first_edge[start : stop + 1]
                rows, edges = (
                    np.arange(stop - start).repeat(first[1:] - first[:-1]),
                    slice(first[0], first[-1]),
                )
                sums = WeightedSums(rows, graph.slots[edges], graph.weights[edges], (stop - start, self.size))
                steps.append(_Sums(slice(self.n + 1 + start, self.n + 1 + stop), sums))
            else:
                for cut in range(start, stop, _LONGEST_BATCH):
                    steps.append(Batch(graph, plan, batch, cut, min(cut + _LONGEST_BATCH, stop)))
        return steps

    def evaluate(self, x: Array) -> Array:
        return self.sweep(x)[0]

    def sweep(self, x: Array) -> tuple[Array, Sweep]:
        self.latest = None  # its memory can be used again
        try:
            # The processor's flags tell for free whether anything went wrong.
            with np.errstate(all="raise", under="ignore"):
                sweep = self.forward(x, careful=False)
                bodies = self.bodies(sweep.values)
        except FloatingPointError:
            with np.errstate(all="ignore"):
                sweep = self.forward(x, careful=True)
                bodies = self.bodies(sweep.values)
        self.latest = sweep
        return bodies, sweep

    def forward(self, x: Array, careful: bool) -> Sweep:
        values, saved = np.empty(self.size), []
        values[: self.n] = x
        values[self.n] = 1.0
        for step in self.steps:
            if not isinstance(step, Batch):
                values[step.span] = step.sums(values)
                continue
            operands = [gather(values) for gather in step.operands]
            saved.append(operands)
            if step.is_ufunc:
                step.operator.value(*operands, values[step.span])
            else:
                values[step.span] = step.operator.value(*operands)
            if careful and step.operator.checked:
                results = values[step.span]
                results[np.isinf(results)] = np.nan
        return Sweep(values, saved, careful)

    def jacobian_values(self, x: Array) -> Array:
        sweep = self.latest
        if sweep is None or not _same_bits(sweep.values[: self.n], x):
            sweep = self.sweep(x)[1]
        with np.errstate(all="ignore"):
            adjoints = self.reverse(sweep)
            result = self.assemble(adjoints, None)
            if self.selects and not np.isfinite(result).all():
                result = self.assemble(adjoints, self.influential(sweep))
            if sweep.had_trouble:
                failed = np.isnan(self.bodies(sweep.values))
                if failed.any():
                    result[failed[self.entry_rows] & ~self.is_constant] = np.nan
        return result

    def reverse(self, sweep: Sweep) -> Array:
        adjoints = np.zeros(self.n_adjoints)
        adjoints[0] = 1.0
        for batch, operands in zip(reversed(self.batches), reversed(sweep.operands), strict=True):
            own, results = batch.adjoint(adjoints), sweep.values[batch.span]
            for partial, place in batch.partials:
                if isinstance(place, slice):
                    np.multiply(own, partial(results, *operands), adjoints[place])
                else:
                    adjoints[place] = own * partial(results, *operands)
        return adjoints

    def influential(self, sweep: Sweep) -> Array:
        """Mark the adjoints that are not in a branch that was passed over."""
        marks = np.zeros(self.n_adjoints, bool)
        marks[0] = True
        for batch, operands in zip(reversed(self.batches), reversed(sweep.operands), strict=True):
            own = True if batch.adjoint.constants is not None else marks[batch.adjoint.slots]
            for partial, place in batch.partials:
                taken = not batch.operator.selects or partial(sweep.values[batch.span], *operands) != 0
                marks[place] = own & taken
        return marks

    def assemble(self, adjoints: Array, influential: Array | None) -> Array:
        """Add the adjoints up. Given `influential`, the others count as zero even against a NaN."""
        entries = self.entries(adjoints if influential is None else np.where(influential, adjoints, 0.0))
        entries += self.base
        if influential is not None:
            counts = np.bincount(self.links[0], influential[self.links[1]], len(entries)) > 0
        for stage in self.stages:
            products = entries[stage.multipliers]
            products *= entries[stage.factors]
            if influential is not None:
                both = counts[stage.multipliers] & counts[stage.factors]
                products[~both] = 0.0
                counts[stage.start + stage.targets[both]] = True
            np.add.at(entries[stage.start : stage.stop], stage.targets, products)
        return entries[self.first_entry :]


def _same_bits(a: Array, b: Array) -> bool:
    return a.tobytes() == b.tobytes() if len(a) < 4096 else np.array_equal(a.view(np.int64), b.view(np.int64))


def varying_leaves(plan: Plan) -> Terms:
    """The leaves whose adjoint depends on the point."""
    varying = where(plan.leaves.columns != 0)
    return Terms(*(field[varying] for field in plan.leaves))


def constant_entries(plan: Plan) -> Array:
    """What each entry gets from the J segments and from leaves with a constant adjoint."""
    leaves = plan.leaves
    fixed = where(leaves.columns == 0)
    base = np.bincount(leaves.rows[fixed], leaves.coefficients[fixed], plan.n_entries).astype(
        float, copy=False
    )
    with np.errstate(all="ignore"):
        base[plan.n_entries - len(plan.is_constant) :] += plan.pattern.coefficients
    return base


def row_terms(graph: Graph, linear: Terms) -> Terms:
    """Each row's body as a weighted sum of slots: its expression, then its linear terms."""
    m, kept = graph.n_rows, where(linear.coefficients != 0)
    rows = linear.rows[kept]
    counts = np.bincount(rows, minlength=m) + 1
    heads, places = offsets(counts)[:-1], np.arange(1, len(kept) + 1) + rows
    slots, weights = np.empty(m + len(kept), np.int32), np.empty(m + len(kept))
    slots[heads], weights[heads] = graph.slots[graph.first_edge[-1] :], graph.weights[graph.first_edge[-1] :]
    slots[places], weights[places] = linear.columns[kept], linear.coefficients[kept]
    return Terms(np.arange(m).repeat(counts), slots, weights)
