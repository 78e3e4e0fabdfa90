"""The plain record of what a .nl file says: filled by the reader and the builder, used by the writer."""

from typing import NamedTuple

from ._arrays import Array
from ._header import Header
from ._tape import Tape

SUFFIX_TARGETS = ("variable", "row", "objective", "problem")
REAL_SUFFIX = 4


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
