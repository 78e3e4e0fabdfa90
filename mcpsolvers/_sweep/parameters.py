"""Parameter values as people pass them: numbers, tuples, dicts, arrays and rows of a DataFrame."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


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
