"""Names made on demand, and short lists of them for messages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, overload

from .._reporting.names import grouped

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from nlio import Model


class LazyNames(Sequence[str]):
    """A sequence whose names are made when asked for: a successful solve needs none of them."""

    def __init__(self, name_of: Callable[[int], str], count: int) -> None:
        self._name_of = name_of
        self._count = count

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self._name_of(i) for i in range(self._count)[index]]
        return self._name_of(range(self._count)[index])

    def __reduce__(self) -> tuple[type[tuple[str, ...]], tuple[list[str]]]:
        return tuple, (self[:],)


class Labels(NamedTuple):
    """The names of a model's variables and rows, in its order."""

    variables: Sequence[str]
    rows: Sequence[str]


def labels_of(model: Model) -> Labels:
    """The names from the .col and .row files, or else those by which AMPL knows the same things."""
    return Labels(
        model.variable_names or LazyNames(lambda j: f"_svar[{j + 1}]", len(model.x0)),
        model.row_names or LazyNames(lambda i: f"_scon[{i + 1}]", len(model.partners)),
    )


def listed(names: Sequence[str], which: NDArray[np.intp]) -> str:
    """The chosen names, grouped by component."""
    return grouped(names.__getitem__, which)
