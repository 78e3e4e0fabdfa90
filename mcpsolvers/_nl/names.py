"""Names made on demand, and short lists of them for messages."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, overload

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from nlio import Model

_SHOWN_COMPONENTS = 8
_SHOWN_MEMBERS = 3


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


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(names: Sequence[str], which: Iterable[int] | NDArray[np.intp]) -> str:
    """The chosen names grouped by component: 'cap, flow[a], flow[b], flow[c] and 97 more of flow'."""
    groups: dict[str, list[str]] = {}
    for index in which:
        name = names[int(index)]
        groups.setdefault(_component(name), []).append(name)
    parts = []
    for component, members in list(groups.items())[:_SHOWN_COMPONENTS]:
        hidden = len(members) - _SHOWN_MEMBERS
        if hidden > 1:
            parts.append(f"{', '.join(members[:_SHOWN_MEMBERS])} and {hidden} more of {component}")
        else:
            parts.append(", ".join(members))
    if len(groups) > _SHOWN_COMPONENTS:
        parts.append(f"and {counted(len(groups) - _SHOWN_COMPONENTS, 'more component')}")
    return ", ".join(parts)


def _component(name: str) -> str:
    """A name without its indices: 'region.price' for 'region[1].price[oil]'."""
    first, *rest = name.split("[")
    return first + "".join(piece.rpartition("]")[2] for piece in rest)
