"""Choose how a model is evaluated."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ._arrays import Array
from ._batches import BatchEvaluator
from ._contents import Contents, Terms
from ._derivatives import make_plan
from ._graph import make_graph


class Evaluator(NamedTuple):
    """A compiled model. Both functions take a float vector of the right length."""

    evaluate: Callable[[Array], Array]
    jacobian_values: Callable[[Array], Array]
    pattern: Terms
    is_constant: Array


def compile_model(contents: Contents) -> Evaluator:
    """Do all the work that does not depend on the point."""
    graph = make_graph(contents.tape, contents.header.n_variables)
    plan = make_plan(graph, contents.jacobian)
    batches = BatchEvaluator(graph, plan)
    return Evaluator(batches.evaluate, batches.jacobian_values, plan.pattern, plan.is_constant)
