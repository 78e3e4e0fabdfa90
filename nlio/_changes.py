"""Check new data for a model and apply it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ._arrays import Array, where
from ._contents import Contents, Suffix
from ._segments import paired_row_bounds
from ._sol import suffix_entries
from ._tape import ADD, CONSTANT, ROW, Tape

_BY_VARIABLE = ("x0", "lower", "upper")
_BY_ROW = ("row_lower", "row_upper", "duals")
_OTHERS = ("partners", "partner_flags", "row_offsets", "suffixes", "variable_names", "row_names")


def check_changeable(keys: Iterable[str]) -> None:
    known = _BY_VARIABLE + _BY_ROW + _OTHERS
    for key in set(keys).difference(known):
        raise TypeError(f"{key!r} cannot be replaced; choose among {', '.join(known)}")


def with_data(contents: Contents, changes: dict[str, Any]) -> Contents:
    """Apply the changes other than names."""
    n, m = contents.header.n_variables, contents.header.n_rows
    fields: dict[str, Any] = {}
    for key, values in changes.items():
        if key == "duals" and values is None:
            fields[key] = None
        elif key in _BY_VARIABLE or key in _BY_ROW:
            fields[key] = checked_vector(key, values, n if key in _BY_VARIABLE else m)
        elif key == "partners":
            fields[key] = checked_integers(key, values, m, -1, n - 1)
        elif key == "partner_flags":
            fields[key] = checked_integers(key, values, m, 0, 3)
        elif key == "row_offsets":
            fields["tape"] = _shifted(contents.tape, checked_vector(key, values, m))
        elif key == "suffixes":
            fields[key] = tuple(
                Suffix(name, target, np.array(data, ndmin=1)) for name, target, data in values
            )
            for suffix in fields[key]:
                suffix_entries(suffix, contents.header)
    contents = contents._replace(**fields)
    is_paired, flags = contents.partners >= 0, contents.partner_flags
    if "partner_flags" not in changes and changes.keys() & {"partners", "lower", "upper"}:
        flags = (np.isfinite(contents.lower) + 2 * np.isfinite(contents.upper))[contents.partners]
    lower, upper = paired_row_bounds(flags)
    return contents._replace(
        partner_flags=flags * is_paired,
        row_lower=np.where(is_paired, lower, contents.row_lower),
        row_upper=np.where(is_paired, upper, contents.row_upper),
    )


def checked_vector(name: str, values: Any, size: int) -> Array:
    """A new float vector without NaN; a scalar is repeated."""
    vector = np.array(values, dtype=float)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {vector.shape}; expected ({size},)")
    vector = np.full(size, vector)
    if np.isnan(vector).any():
        raise ValueError(f"{name}[{np.isnan(vector).argmax()}] is NaN")
    return vector


def checked_integers(name: str, values: Any, size: int, low: int, high: int) -> Array:
    """A new vector of whole numbers from `low` to `high`."""
    vector = checked_vector(name, values, size)
    for k in where(np.clip(np.floor(vector), low, high) != vector)[:1]:
        raise ValueError(f"{name}[{k}] is {vector[k]:g}; expected a whole number from {low} to {high}")
    return vector.astype(np.intp)


def checked_names(what: str, names: Iterable[object] | None, size: int) -> list[str] | None:
    """Names that a file with one to a line gives back unchanged."""
    if names is None:
        return None
    result = [str(name).replace("\r", " ").replace("\n", " ").strip() for name in names]
    if len(result) != size:
        raise ValueError(f"{what} has {len(result)} names; expected {size}")
    if "" in result:
        raise ValueError(f"{what}[{result.index('')}] is empty")
    return result


def _shifted(tape: Tape, row_offsets: Array) -> Tape:
    if not row_offsets.any():
        return tape
    expressions = where(tape.kinds == ROW)
    shifts, roots = row_offsets[tape.indices[expressions]], tape.starts[expressions]
    is_constant = tape.ops[roots] == CONSTANT  # a linear row must keep a plain constant
    values = tape.values.copy()
    values[roots[is_constant]] += shifts[is_constant]
    others = where(~is_constant & (shifts != 0))
    ops, new_values = np.tile([ADD, CONSTANT], len(others)), shifts[others].repeat(2)
    return tape._replace(values=values).prefixed(
        expressions[others], np.full(len(others), 2), ops, new_values
    )
