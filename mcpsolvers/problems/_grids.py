"""Free-boundary problems on the unit square or cube, by finite differences with zero boundary values."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.jacobian import PatternJacobian
from .._core.problem import Problem, linear_problem
from ._common import Array, check_integer


def _stencil(m: int, dim: int) -> Any:
    """The negative Laplacian times h^2 on m^dim interior points, as a sorted CSR array."""
    from scipy.sparse import csr_array

    n = m**dim
    index_type = np.int32 if (2 * dim + 1) * n < 2**31 else np.int64
    node = np.arange(n, dtype=index_type)
    strides = [m**axis for axis in range(dim)]
    # Candidates in order of column: the neighbours before a node, the node, the neighbours after it.
    offsets = np.array([-stride for stride in reversed(strides)] + [0] + strides, dtype=index_type)
    present = np.ones((n, offsets.size), dtype=bool)
    for axis, stride in enumerate(strides):
        position = node // stride % m
        present[:, dim - 1 - axis], present[:, dim + 1 + axis] = position > 0, position < m - 1
    weights = np.broadcast_to(np.where(offsets == 0, 2.0 * dim, -1.0), present.shape)
    indptr = np.r_[0, np.cumsum(present.sum(axis=1))].astype(index_type)
    return csr_array((weights[present], (node[:, None] + offsets)[present], indptr), shape=(n, n))


def obstacle(m: int = 50, *, dim: int = 2) -> Problem:
    """A membrane under a uniform load between two obstacles: a sparse, symmetric positive definite LCP.

    With s = sin(9.2 x) sin(9.3 y), the membrane lies between s^3 and s^2 + 0.02, as in Dembo and
    Tulowitzki's problem. In three dimensions s has the further factor sin(9.4 z).

    Parameters
    ----------
    m : int
        Grid points along each side. The problem has ``m**dim`` variables.
    dim : {1, 2, 3}
        The dimension of the domain.
    """
    check_integer("m", m)
    check_integer("dim", dim, 1, 3)
    spacing = 1 / (m + 1)
    wave: Any = np.ones(1)
    for frequency in (9.2, 9.3, 9.4)[:dim]:
        wave = np.kron(wave, np.sin(frequency * (spacing * np.arange(1, m + 1))))
    floor, ceiling = wave**3, wave**2 + 0.02
    load = np.full(wave.size, -spacing * spacing)
    return linear_problem(_stencil(m, dim), load, (floor, ceiling), np.maximum(floor, 0))


def bratu(m: int = 50, lam: float = 6.0, upper: float = 0.5) -> Problem:
    """Bratu's equation, -Laplacian(x) = lam exp(x) on the unit square, with 0 <= x <= upper.

    The Jacobian is sparse and symmetric, and only its diagonal changes.

    Parameters
    ----------
    m : int
        Grid points along each side. The problem has ``m**2`` variables.
    lam : float
        The strength of the source.
    upper : float
        The ceiling. The solution touches the default one.
    """
    check_integer("m", m)
    stencil, n, source = _stencil(m, 2), m * m, lam / (m + 1) ** 2
    off_diagonal = stencil.data < 0
    diagonal = np.flatnonzero(~off_diagonal)

    def fun(x: Array) -> Array:
        balance: Array = stencil @ x - source * np.exp(x)
        return balance

    def values(x: Array) -> Array:
        data: Array = stencil.data.copy()
        data[diagonal] -= source * np.exp(x)
        return data

    jac = PatternJacobian(stencil.indptr, stencil.indices, values, off_diagonal)
    return Problem(fun, np.zeros(n), (np.zeros(n), np.full(n, float(upper))), jac=jac)
