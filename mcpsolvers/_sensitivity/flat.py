"""Parameter values as one vector."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.inputs import label
from .._linalg.matrix import Vector


class Flat:
    """One value of p as a vector of floats, and the way back to the form that the user's code takes."""

    def __init__(self, p: Any, names: Sequence[str] | None = None) -> None:
        self._p = p
        self.keys = list(p.keys()) if hasattr(p, "keys") else None
        array = np.array(p if self.keys is None else [p[key] for key in self.keys], dtype=object)
        for k, value in enumerate(array.ravel() if self.keys is None else array):
            if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
                where = "" if array.ndim == 0 else f" at {k if self.keys is None else self.keys[k]!r}"
                raise ValueError(f"p must hold finite real numbers, but has {value!r}{where}")
        self.shape, self._names = array.shape, self.keys if names is None else names
        self.values = array.astype(float).ravel()

    def name(self, k: int) -> str:
        return label(self._names, k, "p") if self.shape else "p"

    def restore(self, values: Vector) -> Any:
        p = self._p
        if self.keys is not None:
            named = dict(zip(self.keys, values.tolist(), strict=True))
            return named if isinstance(p, Mapping) else type(p)(named)
        if isinstance(p, tuple):
            return getattr(p, "_make", tuple)(values.reshape(self.shape).tolist())
        return values.reshape(self.shape).copy() if self.shape else values[0]
