"""Make a model's evaluator. A small model is compiled only when it is first evaluated.

Compiling takes several times as long as reading, and a solver that reads the tape itself has no use for it.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from .._arrays import Array
from .._contents import Contents, Evaluator
from .._tape import VARIABLE
from .dependence import dependence

if TYPE_CHECKING:
    from .compiler import Planner
    from .derivatives import Plan
    from .graph import Graph

# Up to these sizes, finding the pattern alone costs a small part of compiling.
_MOST_DEFERRED_TOKENS = 3000
_MOST_DEFERRED_VARIABLES = 300
_MOST_DEFERRED_ROWS = 600


def make_evaluator(contents: Contents, planner: Planner | None = None) -> Evaluator:
    """A `planner` that has seen a model of the same shape saves part of the work."""
    deferred, header = _Deferred(contents, planner), contents.header
    if (
        len(contents.tape.ops) > _MOST_DEFERRED_TOKENS
        or header.n_variables > _MOST_DEFERRED_VARIABLES
        or header.n_rows > _MOST_DEFERRED_ROWS
    ):
        return deferred.compiled
    return Evaluator(deferred.evaluate, deferred.jacobian_values, *dependence(contents))


def compile_now(evaluator: Evaluator) -> None:
    """Do any work that was deferred."""
    if deferred := _deferred_of(evaluator):
        _ = deferred.compiled


def jacobian_once(evaluator: Evaluator, x: Array) -> Array:
    """The Jacobian's values, without the compiling that only many evaluations repay."""
    deferred = _deferred_of(evaluator)
    if deferred is None:
        return evaluator.jacobian_values(x)
    if VARIABLE not in deferred.contents.tape.ops:
        return evaluator.pattern.coefficients
    from .batches import BatchEvaluator

    return BatchEvaluator(*deferred.planned).jacobian_values(x)


def _deferred_of(evaluator: Evaluator) -> _Deferred | None:
    owner = getattr(evaluator.evaluate, "__self__", None)
    return owner if isinstance(owner, _Deferred) else None


class _Deferred:
    def __init__(self, contents: Contents, planner: Planner | None) -> None:
        self.contents, self._planner = contents, planner

    @cached_property
    def planned(self) -> tuple[Graph, Plan]:
        from .compiler import Planner

        return (self._planner or Planner())(self.contents)

    @cached_property
    def compiled(self) -> Evaluator:
        from .compiler import fastest_evaluator

        return fastest_evaluator(*self.planned)

    def evaluate(self, x: Array) -> Array:
        return self.compiled.evaluate(x)

    def jacobian_values(self, x: Array) -> Array:
        return self.compiled.jacobian_values(x)
