"""Give every variable of a model a row, which makes it a square system.

Complementarity rows keep their partners. Equations are matched to the remaining variables, by
sparsity where that is possible. Surplus equations are set aside, and must hold at the answer. A fixed
variable needs no row, but takes a surplus equation if there is one. An unpaired inequality is a
side constraint; a row without bounds is dropped. A variable that occurs nowhere, as JuMP writes them, keeps
its start.

Choose which equations of an over-determined model to set aside, such as the one that Walras's law implies.

With k more rows than variables, the Jacobian J has at least k independent y with y'J = 0. The rows that
remain are nonsingular only if the k that are set aside carry those dependencies, so we take the rows in
which the y are largest. The y are projections of random vectors, from

    [I   J] [y]   [r]
    [J' -d] [w] = [0],    with a tiny d.

Whether the rest do imply the chosen rows shows only at the answer, where they must hold.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nlio._evaluate import jacobian_once

from .._core.records import ACCEPTABLE_TOLERANCE
from .._linalg.conversion import repaired
from .._linalg.matching import Graph, Part, augmented, heaviest_edges, inverse
from .._linalg.matrix import Entries
from .._linalg.pattern import entry_rows
from .._linalg.sparse import Layout
from .names import Labels
from .refusal import check_supported, constant_rows_differ, not_square, unbalanced

if TYPE_CHECKING:
    from nlio import Model

    from .._linalg.matching import Indices
    from .._linalg.matrix import Vector


# Any pairing states the same problem, so the search for a good one is cut off to keep it linear.
_MIN_MATCHING_PHASES = 2
_SEARCH_BUDGET = 200_000  # phases times edges
# The d above, which keeps the system regular.
_PROJECTION_DAMPING = 1e-12
# A start is often special, with zeros that hide entries; a benchmark should still stay near.
_START_PERTURBATION = 1e-3
# Rows times the square of the surplus: about a second.
_MAX_QR_FLOPS = 2e9
# A larger system is left to the solve.
_MAX_DENSE_CHECK_ROWS = 200
# As the acceptable tolerance of a solve.
_CONSISTENCY_RTOL = 1e-6
# Of a row's terms: some fifty roundings.
_RELATIVE_ROUNDING = 1e-14


class Pairing(NamedTuple):
    row_of: Indices
    """The row of each variable; -1 for a fixed variable that has none."""
    side_rows: Indices
    """Inequalities without a partner."""
    settled_rows: Indices
    """Equations that hold whatever the variables do."""
    settled_gap: float
    """The largest difference between the two sides of those."""
    surplus_rows: Indices = np.zeros(0, dtype=np.intp)
    """Equations that are set aside. Those that no fixed variable has taken are not in `row_of`."""
    unused: Indices = np.zeros(0, dtype=np.intp)
    """Variables that occur nowhere. They count as fixed at their start."""


def pair_rows(model: Model, labels: Labels, preferred: Indices | None = None) -> Pairing:
    """Pair the rows of `model` with its variables, or raise ModelError.

    `preferred` holds, by row, the variable that the modeller named for an equation, or -1.
    """
    check_supported(model, labels)
    row_of = inverse(model.partners, len(model.x0))
    if row_of.size == model.partners.size and row_of.min() >= 0:
        return Pairing(row_of, row_of[:0], row_of[:0], 0.0)
    unpaired = model.partners < 0
    is_equation = model.row_lower == model.row_upper
    bounded = np.isfinite(model.row_lower) | np.isfinite(model.row_upper)
    equations = np.flatnonzero(unpaired & is_equation)
    side_rows = np.flatnonzero(unpaired & bounded & ~is_equation)
    fixed = model.lower == model.upper
    unknowns = np.flatnonzero((row_of < 0) & ~fixed)
    unused = unknowns[:0]
    if equations.size < unknowns.size:
        unused = unknowns[~np.isin(unknowns, np.concatenate([model.indices, model._objective_variables()]))]
        model = held_at_start(model, unused)
        fixed = model.lower == model.upper
        unknowns = unknowns[~fixed[unknowns]]
    spare = np.flatnonzero((row_of < 0) & fixed)

    if side_rows.size:  # a violated constant is refused here, where the message can be plain
        _settled_rows(model, labels, side_rows)
    settled_rows, gap = equations[:0], 0.0
    if equations.size > unknowns.size:
        settled_rows, gap = _settled_rows(model, labels, equations)
        equations = np.setdiff1d(equations, settled_rows, assume_unique=True)
    surplus = equations[:0]
    if equations.size > unknowns.size:
        surplus = _surplus_rows(model, equations, may_contradict=equations.size <= unknowns.size + spare.size)
        equations = np.setdiff1d(equations, surplus, assume_unique=True)
    if not unknowns.size <= equations.size <= unknowns.size + spare.size:
        raise not_square(model, labels, equations, unknowns.size, side_rows.size)
    if preferred is not None:
        wishes = equations[np.isin(preferred[equations], unknowns)]
        row_of[preferred[wishes]] = wishes
        equations = np.setdiff1d(equations, row_of[unknowns])
        unknowns = unknowns[row_of[unknowns] < 0]
    if equations.size:
        column_of = _match(model, equations, unknowns)
        matched = column_of >= 0
        row_of[unknowns[column_of[matched]]] = equations[matched]
        left_over = equations[~matched]
        row_of[np.concatenate([unknowns[row_of[unknowns] < 0], spare])[: left_over.size]] = left_over
    hosts = spare[row_of[spare] < 0][: surplus.size]
    row_of[hosts] = surplus[: hosts.size]
    return Pairing(row_of, side_rows, settled_rows, gap, surplus, unused)


def held_at_start(model: Model, variables: Indices) -> Model:
    """The model with these variables fixed where they start."""
    if not variables.size:
        return model
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[variables] = upper[variables] = np.clip(model.x0, lower, upper)[variables]
    return model.replace(lower=lower, upper=upper)


def _surplus_rows(model: Model, equations: Indices, may_contradict: bool) -> Indices:
    """The equations to set aside; none if the model's fault is not a mere surplus."""
    over, under, _ = unbalanced(model, equations)
    if under.columns.size or (not may_contradict and contradict(model, over)):
        return equations[:0]
    chosen = dependent_equations(model, over, equations, model.x0)
    return equations[:0] if chosen is None else chosen


def _settled_rows(model: Model, labels: Labels, rows: Indices) -> tuple[Indices, float]:
    """Those of `rows` without a variable that can move, and their largest violation, which must be small."""
    varies = np.zeros(len(model.partners), dtype=bool)
    varies[entry_rows(model.indptr)[(model.lower != model.upper)[model.indices]]] = True
    constant = rows[~varies[rows]]
    if not constant.size:
        return constant, 0.0
    x = np.clip(model.x0, model.lower, model.upper)
    bodies = model.evaluate(x)[constant]
    with np.errstate(all="ignore"):
        errors = np.abs(bodies - np.clip(bodies, model.row_lower[constant], model.row_upper[constant]))
        if errors.any():  # an error within the rounding of the row's terms proves nothing
            terms = np.nan_to_num(np.abs(model.jacobian_values(x) * x[model.indices]), posinf=0.0)
            sizes = np.bincount(entry_rows(model.indptr), terms, len(varies))[constant] + np.abs(bodies)
            errors[errors < _RELATIVE_ROUNDING * sizes] = 0.0
    # Variables are often fixed at an earlier solution, which met these rows only to the tolerance.
    violated = ~(errors <= ACCEPTABLE_TOLERANCE)
    if violated.any():
        raise constant_rows_differ(model, labels, constant[violated], errors[violated].max())
    return constant, float(errors.max())


def _match(model: Model, equations: Indices, unknowns: Indices) -> Indices:
    """For each equation, the position in `unknowns` of a variable that occurs in it, or -1."""
    rows = inverse(equations, len(model.partners))[entry_rows(model.indptr)]
    columns = inverse(unknowns, len(model.x0))[model.indices]
    edges = (rows >= 0) & (columns >= 0)
    graph = Graph(rows[edges], columns[edges], equations.size, unknowns.size)
    if np.count_nonzero(graph.rows == graph.columns) == equations.size:
        return np.arange(equations.size)  # the modeller's own order will do
    # Writers permute rows and columns; dominant entries find the diagonal of a discretised operator again.
    slopes = jacobian_once(model._evaluator, np.clip(model.x0, model.lower, model.upper))[edges]
    weights = np.where(np.isfinite(slopes), np.abs(slopes), 0.0)
    phases = _MIN_MATCHING_PHASES + _SEARCH_BUDGET // (1 + weights.size)
    return augmented(graph, heaviest_edges(graph, weights), phases)


def dependent_equations(model: Model, over: Part, equations: Indices, x: Vector) -> Indices | None:
    """Enough of `equations` to make the part `over` square, judged near x; None if they cannot be found."""
    m, n = over.rows.size, over.columns.size
    if m * (m - n) ** 2 > _MAX_QR_FLOPS:
        return None
    random = np.random.default_rng(0)
    x = np.clip(x, model.lower, model.upper)
    inward = np.where(model.upper - x < x - model.lower, -1.0, 1.0)
    x = x + inward * _START_PERTURBATION * random.random(x.size) * np.where(x == 0, 1.0, np.abs(x))
    rows, columns, values = _equilibrated(_entries(model, over, np.clip(x, model.lower, model.upper)), over)
    diagonal = np.arange(m + n)
    layout = Layout(
        m + n, np.concatenate([diagonal, rows, m + columns]), np.concatenate([diagonal, m + columns, rows])
    )
    solve = layout.matrix(
        np.concatenate([np.where(diagonal < m, 1.0, -_PROJECTION_DAMPING), values, values])
    ).factor()
    projections = []
    for _ in range(m - n):
        if (solution := solve(np.append(random.standard_normal(m), np.zeros(n)))) is None:
            return None
        projections.append(solution[:m])
    candidates = np.isin(over.rows, equations)
    weights = np.linalg.qr(np.array(projections).T)[0][candidates]
    return np.sort(over.rows[candidates][_leading_rows(weights)])


def contradict(model: Model, over: Part) -> bool:
    """Whether the part is a small linear system of equations without a solution."""
    if over.rows.size > _MAX_DENSE_CHECK_ROWS or (model.partners[over.rows] >= 0).any():
        return False
    if not model.constant_entries[np.isin(entry_rows(model.indptr), over.rows)].all():
        return False
    x = np.clip(model.x0, model.lower, model.upper)
    rows, columns, values = _entries(model, over, x)
    matrix = np.zeros((over.rows.size, over.columns.size))
    matrix[rows, columns] = values
    gaps = (model.row_lower - model.evaluate(x))[over.rows]
    if not np.isfinite(gaps).all():
        return False
    step, _, rank, _ = np.linalg.lstsq(matrix, gaps, rcond=None)
    # With a lower rank the fault may lie in the units, which only a solve can tell.
    allowed = _CONSISTENCY_RTOL * max(1.0, (np.abs(matrix) @ np.abs(step) + np.abs(gaps)).max())
    return bool(rank == over.columns.size and np.abs(matrix @ step - gaps).max() > allowed)


def _entries(model: Model, part: Part, x: Vector) -> Entries:
    rows = inverse(part.rows, len(model.partners))[entry_rows(model.indptr)]
    columns = inverse(part.columns, len(model.x0))[model.indices]
    inside = (rows >= 0) & (columns >= 0)
    return Entries(rows[inside], columns[inside], repaired(model.jacobian_values(x)[inside]))


def _equilibrated(entries: Entries, part: Part) -> Entries:
    """Rows and columns of about unit size, so that the choice does not depend on units."""
    rows, columns, values = entries
    for lines, count in ((rows, part.rows.size), (columns, part.columns.size)) * 3:
        sizes = np.bincount(lines, np.abs(values), count)
        values = values / np.where(sizes > 0, sizes, 1.0)[lines]
    return Entries(rows, columns, values)


def _leading_rows(weights: Vector) -> list[int]:
    """One row for each column, each as independent of the earlier ones as can be."""
    chosen: list[int] = []
    for _ in range(weights.shape[1]):
        sizes = (weights**2).sum(axis=1)
        sizes[chosen] = -1.0
        chosen.append(int(sizes.argmax()))
        if sizes[chosen[-1]] > 0:
            row = weights[chosen[-1]]
            weights = weights - np.outer(weights @ row, row / sizes[chosen[-1]])
    return chosen
