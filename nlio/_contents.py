"""The plain record of what a .nl file says: filled by the reader and the builder, used by the writer."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._arrays import Array, where
from ._header import Header
from ._tape import Tape

REAL_SUFFIX = 4
SUFFIX_TARGETS = ("variable", "row", "objective", "problem")


class Suffix(NamedTuple):
    """Values attached to the parts of a model, such as scale factors or basis statuses.

    Attributes
    ----------
    name : str
        The name, as in AMPL.
    target : {"variable", "row", "objective", "problem"}
        What the values belong to.
    values : ndarray
        One for each variable, row or objective, or one for the problem; integers or floats.
    """

    name: str
    target: str
    values: Array


class Terms(NamedTuple):
    """Linear terms, sorted by row and then by column."""

    rows: Array
    columns: Array
    coefficients: Array


class Contents(NamedTuple):
    """Everything in a .nl file."""

    header: Header
    tape: Tape
    jacobian: Terms
    gradients: Terms
    x0: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    partners: Array
    partner_flags: Array
    duals: Array | None = None
    suffixes: tuple[Suffix, ...] = ()


class Evaluator(NamedTuple):
    """A compiled model. Both functions take a float vector of the right length."""

    evaluate: Callable[[Array], Array]
    jacobian_values: Callable[[Array], Array]
    pattern: Terms
    is_constant: Array


def suffix_entries(suffix: Suffix, header: Header) -> tuple[int, str, Array, Array]:
    """Check a suffix; return its kind and name, and the indices and values of what is not zero."""
    if suffix.target not in SUFFIX_TARGETS:
        raise ValueError(f"the target of a suffix is one of {SUFFIX_TARGETS}, not {suffix.target!r}")
    if suffix.name.split() != [suffix.name]:
        raise ValueError(f"the name of a suffix is one word, not {suffix.name!r}")
    kind, values = SUFFIX_TARGETS.index(suffix.target), np.atleast_1d(suffix.values)
    sizes = (
        [header.n_variables],
        [header.n_rows, header.n_rows + header.n_logical],
        [header.n_objectives],
        [1],
    )
    if values.ndim != 1 or len(values) not in sizes[kind]:
        raise ValueError(f"suffix {suffix.name!r} has shape {values.shape}; expected ({sizes[kind][0]},)")
    is_real = values.dtype.kind not in "biu" or np.abs(values.astype(float)).max(initial=0) >= 2**31
    indices = where(values != 0)
    return (
        kind + REAL_SUFFIX * int(is_real),
        suffix.name,
        indices,
        values[indices].astype(float if is_real else int),
    )


def paired_row_bounds(flags: Array) -> tuple[Array, Array]:
    """The bounds that the ASL gives a complementarity row: the signs that its flag allows."""
    return np.where(flags & 2, -np.inf, 0.0), np.where(flags & 1, np.inf, 0.0)
