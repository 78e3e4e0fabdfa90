"""Variables that the plugin adds. They can stand in Pyomo's expressions, but belong to no model."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numvalue import NumericValue


class Auxiliary(NumericValue):  # type: ignore[misc]
    """A free variable that is named after `owner`, a component."""

    __slots__ = ("owner", "suffix", "value")
    fixed = False
    lower = upper = None
    bounds = (None, None)

    def __init__(self, owner: Any, suffix: str) -> None:
        self.owner, self.suffix = owner, suffix
        self.value: float | None = None

    def __call__(self, exception: bool = True) -> float | None:
        return self.value

    def __str__(self) -> str:
        return self.getname()

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"{self.owner.name}{self.suffix}"

    def is_variable_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return True

    def is_continuous(self) -> bool:
        return True

    def parent_component(self) -> None:
        return None
