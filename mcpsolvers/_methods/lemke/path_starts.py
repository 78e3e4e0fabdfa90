"""The ways to start a pivoting path. Each follows its path to the end."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._core.status import Status
from ..._linalg.matrix import Vector, largest
from .pivoting import Ending, Lcp, Path


class Pivoter:
    """What the paths of one solve share: random numbers, limits and the count of pivots."""

    def __init__(self, seed: int, limit: int | None, check_time: Callable[[], None]) -> None:
        self.random = np.random.default_rng(seed)
        self.pivots = 0
        self._limit, self._check_time = limit, check_time

    def limit(self, n: int) -> int:
        return self._limit or 1000 + 10 * n

    def _follow(self, path: Path, values: Vector, backwards: bool = False) -> Ending:
        self._check_time()
        limit = self.limit(path.n)
        ending = path.follow(values, self.random.uniform(1, 2, path.n), limit, self._check_time, backwards)
        self.pivots += ending.pivots
        return ending

    def from_current(self, lcp: Lcp) -> Ending:
        """From z = 0, with the variables that are strictly between their bounds as the basis."""
        side = np.where(lcp.lower == 0, 1, np.where(lcp.upper == 0, -1, 0))
        path = Path(lcp, side)
        if not path.regular:
            return Ending(Status.SINGULAR)
        # A w of the wrong sign is mirrored, by unequal factors so that they do not all block at once.
        mirrored = -lcp.q * self.random.uniform(0.5, 1.5, path.n)
        return self._follow(path, np.where(side == 0, 0.0, np.where(side * lcp.q < 0, mirrored, lcp.q)))

    def from_ray(self, lcp: Lcp, varied: bool = False) -> Ending:
        """Lemke's start: every variable on its nearest bound, and a covering vector of ones or a random one.

        Free variables are basic throughout. If their columns are dependent, they are split instead.
        """
        free = np.isinf(lcp.lower) & np.isinf(lcp.upper)
        side = np.where(free, 0, np.where(-lcp.lower <= lcp.upper, 1, -1))
        path = Path(lcp, side)
        if not path.regular:
            return self._from_split(lcp, free, varied) if free.any() else Ending(Status.SINGULAR)
        cover = 10 ** self.random.uniform(-1, 1, path.n) if varied else np.ones(path.n)
        values, side = path.basic_solution(), side * (lcp.lower < lcp.upper)
        height = max(0.0, float((-side * values / cover).max()))
        return self._follow(path, values + 2 * height * side * cover)

    def from_centre(self, lcp: Lcp, varied: bool = False) -> Ending:
        """A ray start at z = 0 itself, which needs no regular basis and favours a solution near it."""
        return self._from_split(lcp, (lcp.lower < 0) & (lcp.upper > 0), varied)

    def _from_split(self, lcp: Lcp, split: Vector, varied: bool) -> Ending:
        """Write each marked z as a difference of two variables that start at 0, paired with F and -F."""
        n, twins = len(split), split.nonzero()[0]
        index = np.concatenate([np.arange(n), twins])
        signs = np.where(np.arange(len(index)) < n, 1.0, -1.0)
        matrix = lcp.matrix[index][:, index] * signs * signs[:, None]
        doubled = Lcp(
            matrix if isinstance(matrix, np.ndarray) else matrix.tocsc(),
            lcp.q[index] * signs,
            np.concatenate([np.where(split, 0.0, lcp.lower), np.zeros(len(twins))]),
            np.concatenate([lcp.upper, -lcp.lower[twins]]),
        )
        ending = self.from_ray(doubled, varied)
        z, ray = (None if v is None else np.bincount(index, signs * v) for v in (ending.z, ending.ray))
        return ending._replace(z=z, ray=ray)

    def from_random(self, lcp: Lcp) -> Ending:
        """From a random basis, and in the other direction if that fails: for a matrix with no structure."""
        n, free = len(lcp.q), np.isinf(lcp.lower) & np.isinf(lcp.upper)
        side = np.where(free | (self.random.random(n) < 0.5), 0, np.where(-lcp.lower <= lcp.upper, 1, -1))
        ending = Ending(Status.SINGULAR)
        for backwards in (False, True):
            if ending.status == Status.SOLVED or not (path := Path(lcp, side)).regular:
                break
            values = path.basic_solution()
            mirrored = 2 * np.clip(values, path.low, path.high) - values
            ending = self._follow(path, np.clip(mirrored, path.low, path.high), backwards)
        return ending

    def from_pair(self, lcp: Lcp) -> Ending:
        """The start of Lemke and Howson for a bimatrix game, on which every covering vector meets a ray.

        From the lower bounds, a random z_k rises until the rows that it raises hold, the last being j. Then
        z_j rises until all rows hold. The only residual is in row k.
        """
        if not np.isfinite(lcp.lower).all() or np.isfinite(lcp.upper).any():
            return Ending(Status.SINGULAR)
        z, side = lcp.lower.copy(), np.ones(len(lcp.q), dtype=int)
        f, k = lcp.matrix @ z + lcp.q, int(self.random.integers(len(z)))
        for overshoot in (1.0, 2.0):
            column = lcp.matrix @ np.eye(1, len(z), k)[0]
            needed = np.where(column > 0, -f / column, 0.0)
            j = int(needed.argmax())
            rise = overshoot * needed[j]
            z[k], side[k], f, k = z[k] + rise, 0, f + rise * column, j
        if f.min() < -1e-9 * largest(f) or not (path := Path(lcp, side)).regular:
            return Ending(Status.SINGULAR)
        return self._follow(path, np.where(side == 0, z, np.maximum(f, 0.0)))
