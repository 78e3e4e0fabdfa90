"""pandas objects are read by position, so two that hold the same labels must hold them in the same order."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any


class Labels:
    """The labels that have been seen along one axis, such as that of the variables."""

    def __init__(self, **orders: Sequence[Any] | None) -> None:
        self.orders = {what: order for what, order in orders.items() if order is not None}

    def add(self, value: Any, what: str, axes: Iterable[int] = (0, 1)) -> None:
        """Check these axes of a Series or DataFrame against all before. Other values have no labels."""
        indexes = getattr(value, "axes", None)
        if not isinstance(indexes, list):
            return
        for axis in axes:
            if axis < len(indexes):
                place = what if len(indexes) == 1 else f"the {('rows', 'columns')[axis]} of {what}"
                self._add(indexes[axis].tolist(), place)

    def add_bounds(self, bounds: Any) -> None:
        if isinstance(bounds, (tuple, list)) and len(bounds) == 2:
            lower, upper = bounds
        else:
            lower, upper = getattr(bounds, "lb", None), getattr(bounds, "ub", None)
            self.add(bounds, "bounds")
        self.add(lower, "the lower bounds")
        self.add(upper, "the upper bounds")

    def _add(self, labels: list[Any], what: str) -> None:
        if self.orders.get(what) == labels:
            return
        own = list(map(str, labels))
        for other, known in self.orders.items():
            if (
                len(known) == len(own)
                and (theirs := list(map(str, known))) != own
                and set(theirs) == set(own)
            ):
                k = next(k for k in range(len(own)) if own[k] != theirs[k])
                raise ValueError(
                    f"{what} and {other} have the same labels in different orders: entry {k} is "
                    f"{own[k]!r} in one and {theirs[k]!r} in the other. They are read by position, "
                    "so put them in one order, as with reindex."
                )
        self.orders[what] = labels
