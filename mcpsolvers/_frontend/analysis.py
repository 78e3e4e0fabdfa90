"""What the Pyomo plugin's analyses of a model use. It stands apart because it loads SciPy."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.matrix import Vector, norm
from .._linalg.sparse import Layout
from .._model.problem import ParametricProblem
from .._mpec import split_options
from .._mpec.model import Follower, Leader, Output
from .._mpec.session import Session
from .._sensitivity import differentiate
from .._sensitivity.implicit import Flat, Sensitivity
from .._solutions.result import Solutions

__all__ = [
    "Flat", "Follower", "Leader", "Output", "ParametricProblem", "Sensitivity", "Session", "Solutions",
    "differentiate", "lowest_direction", "split_options",
]  # fmt: skip

# Keeps the projection defined where the constraints are dependent.
_PROJECTION_DAMPING = 1e-12
# An extreme eigenvalue shows its sign long before.
_LANCZOS_STEPS = 80


def lowest_direction(curvature: Any, walls: Any) -> Vector | None:
    """A unit d with ``walls @ d = 0`` and d'Hd about as low as can be; None if there is none.

    Both matrices are sparse. This is Lanczos's method on the projected H, with full orthogonalisation.
    """
    (m, n), entries = walls.shape, walls.tocoo()
    diagonal = np.arange(n + m)
    rows = np.concatenate([diagonal, n + entries.row, entries.col])
    columns = np.concatenate([diagonal, entries.col, n + entries.row])
    values = np.concatenate([np.where(diagonal < n, 1.0, -_PROJECTION_DAMPING), entries.data, entries.data])
    solve = Layout(n + m, rows, columns).matrix(values).factor()
    basis = np.zeros((0, n))
    vector = np.random.default_rng(0).standard_normal(n)
    for _ in range(_LANCZOS_STEPS):
        size = norm(vector)
        for _ in range(2):  # once is not enough where most of the vector cancels
            if (projected := solve(np.append(vector, np.zeros(m)))) is None:
                return None
            vector = projected[:n] - (basis @ projected[:n]) @ basis
        if norm(vector) <= 1e-6 * size:
            break
        basis = np.vstack([basis, vector / norm(vector)])
        vector = curvature @ basis[-1]
    if not len(basis):
        return None
    direction: Vector = np.linalg.eigh(basis @ (curvature @ basis.T))[1][:, 0] @ basis
    return direction if np.abs(walls @ direction).max(initial=0.0) <= 1e-8 else None
