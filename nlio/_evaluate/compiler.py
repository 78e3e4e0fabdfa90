"""Choose the quickest way to evaluate a model, from the counts of its nodes, terms and batches."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._contents import Contents, Evaluator
from .batches import BatchEvaluator
from .derivatives import Plan, make_plan, reweighted
from .graph import Graph, make_graph
from .straight_line import has_source, straight_bodies, straight_jacobian

# Costs in units of one term of straight-line code.
_CALL_COST = 120
_BATCH_COST = 70
_MOST_TERMS = 2500  # beyond which generating the code takes longer than a solve would save


class Planner:
    """Plans one model after another. If only their numbers differ, the Jacobian is planned just once."""

    def __init__(self) -> None:
        self._earlier: tuple[list[Array], Plan] | None = None

    def __call__(self, contents: Contents) -> tuple[Graph, Plan]:
        graph, linear = make_graph(contents.tape, contents.header.n_variables), contents.jacobian
        shape = [
            np.array(graph.n),
            graph.ops,
            graph.first_edge,
            graph.slots,
            graph.batches,
            linear.rows,
            linear.columns,
        ]
        earlier = self._earlier  # read once, since another thread may replace it
        if earlier is not None and all(map(np.array_equal, earlier[0], shape)):
            return graph, reweighted(earlier[1], graph, linear)
        self._earlier = earlier = None  # its memory can be used again
        plan = make_plan(graph, linear)
        self._earlier = shape, plan
        return graph, plan


def fastest_evaluator(graph: Graph, plan: Plan) -> Evaluator:
    n, m = graph.n, graph.n_rows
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
