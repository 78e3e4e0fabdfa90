"""Choose the quickest way to evaluate a model, from the counts of its nodes, terms and batches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._arrays import Array
from ._batches import BatchEvaluator
from ._contents import Contents, Terms
from ._derivatives import make_plan
from ._graph import make_graph
from ._straight import has_source, straight_bodies, straight_jacobian

# Costs in units of one term of straight-line code.
_CALL_COST, _BATCH_COST = 120, 70
_MOST_TERMS = 2500  # beyond which generating the code takes longer than a solve would save


class Evaluator(NamedTuple):
    """A compiled model. Both functions take a float vector of the right length."""

    evaluate: Callable[[Array], Array]
    jacobian_values: Callable[[Array], Array]
    pattern: Terms
    is_constant: Array


def compile_model(contents: Contents) -> Evaluator:
    """Do all the work that does not depend on the point."""
    n, m = contents.header.n_variables, contents.header.n_rows
    graph = make_graph(contents.tape, n)
    plan = make_plan(graph, contents.jacobian)
    batches = BatchEvaluator(graph, plan)
    evaluate: Callable[[Array], Array] = batches.evaluate
    jacobian_values: Callable[[Array], Array] = batches.jacobian_values

    budget = min(_CALL_COST + _BATCH_COST * len(batches.steps), _MOST_TERMS)
    forward = n + len(graph.slots)
    is_small = forward <= budget and has_source(graph)
    straight = is_small and forward + m + np.count_nonzero(plan.pattern.coefficients) <= budget
    if straight:
        evaluate = straight_bodies(graph, plan, evaluate)
    if plan.is_constant.all():
        constants = jacobian_values(np.zeros(n))
        jacobian_values = lambda _: constants.copy()  # noqa: E731
    elif straight:
        reverse = plan.n_adjoints + len(plan.leaves.rows) + sum(len(stage.targets) for stage in plan.stages)
        if forward + reverse <= 3 * budget:
            jacobian_values = straight_jacobian(graph, plan, jacobian_values)
    return Evaluator(evaluate, jacobian_values, plan.pattern, plan.is_constant)
