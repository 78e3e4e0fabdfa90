"""Give every variable of a model a row, which makes it a square system.

Complementarity rows keep their partners. Equations are matched to the remaining variables, by
sparsity where that is possible. Surplus equations are set aside, and must hold at the answer. A fixed
variable needs no row, but takes a surplus equation if there is one. An unpaired inequality is a
side constraint; a row without bounds is dropped.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._linalg.pattern import entry_rows
from .matching import Graph, augmented, heaviest_edges, inverse
from .names import Labels
from .refusal import check_supported, constant_rows_differ, not_square, unbalanced
from .surplus import contradict, dependent_equations

if TYPE_CHECKING:
    from nlio import Model

    from .matching import Indices

# Any pairing states the same problem, so the search for a good one is cut off to keep it linear.
_MIN_MATCHING_PHASES = 2
_SEARCH_BUDGET = 200_000  # phases times edges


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


def pair_rows(model: Model, labels: Labels, preferred: Indices | None = None) -> Pairing:
    """Pair the rows of `model` with its variables, or raise ModelError.

    `preferred` holds, by row, the variable that the modeller named for an equation, or -1.
    """
    check_supported(model, labels)
    row_of = inverse(model.partners, len(model.x0))
    unpaired = model.partners < 0
    is_equation = model.row_lower == model.row_upper
    bounded = np.isfinite(model.row_lower) | np.isfinite(model.row_upper)
    equations = np.flatnonzero(unpaired & is_equation)
    side_rows = np.flatnonzero(unpaired & bounded & ~is_equation)
    fixed = model.lower == model.upper
    unknowns = np.flatnonzero((row_of < 0) & ~fixed)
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
    return Pairing(row_of, side_rows, settled_rows, gap, surplus)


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
    bodies = model.evaluate(np.clip(model.x0, model.lower, model.upper))[constant]
    with np.errstate(invalid="ignore"):
        errors = np.abs(bodies - np.clip(bodies, model.row_lower[constant], model.row_upper[constant]))
    # Variables are often fixed at an earlier solution, which met these rows only to the tolerance.
    violated = ~(errors <= ACCEPTABLE_TOLERANCE)
    if violated.any():
        raise constant_rows_differ(labels, constant[violated], errors[violated].max())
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
    slopes = model.jacobian_values(np.clip(model.x0, model.lower, model.upper))[edges]
    weights = np.where(np.isfinite(slopes), np.abs(slopes), 0.0)
    phases = _MIN_MATCHING_PHASES + _SEARCH_BUDGET // (1 + weights.size)
    return augmented(graph, heaviest_edges(graph, weights), phases)
