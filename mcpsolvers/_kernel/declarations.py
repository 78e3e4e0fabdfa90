"""The kernel's types, as the checkers see them. The compiler reads declarations.pxi instead.

The arrays are typed memory views, whose every index is checked. A `float` is a C double, and so divides by
zero as IEEE arithmetic does. The functions of `math` are C's, which return NaN where Python's raise.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Flag: TypeAlias = bool
Index: TypeAlias = int
Indices: TypeAlias = NDArray[Any]
Marks: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
Table: TypeAlias = NDArray[Any]
# Others' arrays, which may be read-only or strided.
GivenBytes: TypeAlias = NDArray[Any]
GivenInts: TypeAlias = NDArray[Any]
GivenVector: TypeAlias = NDArray[Any]
GivenTable: TypeAlias = NDArray[Any]
GivenStack: TypeAlias = NDArray[Any]


def check_signals() -> None:
    """Raise KeyboardInterrupt if Ctrl-C was pressed. The interpreter does that unasked."""
