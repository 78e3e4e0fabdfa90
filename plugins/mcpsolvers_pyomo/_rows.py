"""The pairs and rows of which a restated model consists, and what their choice rested on."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite
from typing import Any, NamedTuple, TypeVar

from ._values import constant_value

T = TypeVar("T")


class Pair(NamedTuple):
    """`partner` in [lower, upper] is complementary to F = body. Fixing it releases the pair."""

    origin: Any
    suffix: str
    lower: Any
    body: Any
    upper: Any
    partner: Any


class Row(NamedTuple):
    """lower <= body <= upper must hold; `partner` is the variable that the modeller named for it."""

    origin: Any
    suffix: str
    lower: Any
    body: Any
    upper: Any
    partner: Any = None


class Definition(NamedTuple):
    """An equation that equates an added variable to an expression; `slope` is that variable's, 1 or -1."""

    row: Row
    variable: Any
    slope: float


def name_of(source: Pair | Row) -> str:
    return f"{source.origin.name}{source.suffix}"


class Rows:
    """Pairs and rows in terms of the user's expressions. They serve for as long as `still_hold` says."""

    def __init__(self) -> None:
        self.pairs: list[Pair] = []
        self.rows: list[Row] = []
        self.limits: list[Pair] = []
        """Bounds that an equation's condition puts on its partner, as pairs with F = 0."""
        self.definitions: list[Definition] = []
        self.named: list[Any] = []
        """Named expressions that were looked into, and that the bodies may no longer mention."""
        self._answers: list[tuple[Callable[[Any], Any], Any, Any]] = []

    def ask(self, question: Callable[[Any], T], subject: Any) -> T:
        """Look at something that the user can change without replacing a component, and remember it."""
        answer = question(subject)
        self._answers.append((question, subject, answer))
        return answer

    def infinity(self, bound: Any) -> float:
        """The bound if it is infinite, and otherwise 0."""
        return _infinity(bound) if bound.__class__ is float else self.ask(_infinity, bound)

    def still_hold(self) -> bool:
        return all(question(subject) == answer for question, subject, answer in self._answers)


def _infinity(bound: Any) -> float:
    number = bound if bound.__class__ is float else constant_value(bound)
    return 0.0 if isfinite(number) else float(number)


def declared_bounds(variable: Any) -> tuple[float, float]:
    lower, upper = variable.bounds
    return -inf if lower is None else lower, inf if upper is None else upper
