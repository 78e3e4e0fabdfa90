"""Parameter values as people pass them: numbers, tuples, dicts, arrays and rows of a DataFrame."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.inputs import label
from .._linalg.matrix import Vector


def listed(params: Any) -> list[Any]:
    """One value of p for each scenario."""
    if hasattr(params, "columns") and hasattr(params, "to_dict"):
        return list(params.to_dict("records")) if len(params.columns) else [{} for _ in range(len(params))]
    unordered = isinstance(params, (Mapping, str, set, frozenset))
    if unordered or not isinstance(params, Iterable) or getattr(params, "ndim", 1) == 0:
        raise TypeError(
            f"params must hold one value of p for each scenario, in order, not be a {type(params).__name__}; "
            "pass a list, an array or a DataFrame"
        )
    return list(np.array(params) if isinstance(params, np.ndarray) else params)


def fields(p: Any) -> dict[str, Any]:
    """The parts of one value by name; none for a single number or an opaque object."""
    if hasattr(p, "keys"):
        return {str(key): p[key] for key in p.keys()}  # noqa: SIM118 - a Series iterates over its values
    if dataclasses.is_dataclass(p):
        return {field.name: getattr(p, field.name) for field in dataclasses.fields(p)}
    if names := getattr(p, "_fields", None) or getattr(getattr(p, "dtype", None), "names", None):
        return dict(zip(names, p, strict=True))
    if isinstance(p, (tuple, list)) or (isinstance(p, np.ndarray) and p.ndim == 1):
        return {f"p[{k}]": value for k, value in enumerate(p)}
    return {}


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
