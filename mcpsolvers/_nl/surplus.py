"""Choose which equations of an over-determined model to set aside, such as the one that Walras's law implies.

With k more rows than variables, the Jacobian J has at least k independent y with y'J = 0. The rows that
remain are nonsingular only if the k that are set aside carry those dependencies, so we take the rows in
which the y are largest. The y are projections of random vectors, from

    [I   J] [y]   [r]
    [J' -d] [w] = [0],    with a tiny d.

Whether the rest do imply the chosen rows shows only at the answer, where they must hold.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.jacobian import repaired
from .._linalg.matrix import Entries
from .._linalg.pattern import entry_rows
from .._linalg.sparse import Layout
from .matching import Part, inverse

if TYPE_CHECKING:
    from nlio import Model

    from .._linalg.matrix import Vector
    from .matching import Indices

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
