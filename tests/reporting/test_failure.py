import math

import numpy as np
import pytest

from mcpsolvers import Problem, Status, root_mcp, solve
from mcpsolvers._api.solve import solve_problem
from mcpsolvers._core.driver import Driver
from mcpsolvers._core.options import Options
from mcpsolvers._linalg.context import SolveContext
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._model.problem import PatternJacobian
from mcpsolvers._reporting.failure import explain_failure


def explained(problem, **fields):
    """The message for a solve that ended at its start."""
    outcome = solve_problem(problem, tol=0, options={"maxiter": 0, "presolve": False})
    driver = Driver(UserSystem(problem), Options(), None, [], SolveContext())
    return explain_failure(driver, outcome._replace(**{"status": Status.STALLED} | fields))


@pytest.mark.parametrize("status", list(Status)[2:])
def test_every_status_has_a_reason_the_worst_pairs_in_order_and_a_next_step(status):
    problem = Problem(lambda x: x - [1, 9, 0, 5, 2], np.zeros(5), (0, 20), names=list("abcde"))
    reason, rest = explained(problem, status=status).split(" Worst: ")
    worst, step = rest.split("). ")
    assert reason.startswith("Not solved: ")
    assert "4 of 5 pairs violated" in reason
    assert [pair[0] for pair in worst.split("; ")] == ["b", "d", "e"]
    assert worst.startswith("b = 0 in [0, 20] has F[b] = -9 (needs >= 0)")
    assert step[0].isupper()


def test_the_next_step_fits_the_ending():
    problem = Problem(lambda x: x - 1, np.zeros(400))
    assert "maxiter" in explained(problem, status=Status.ITERATION_LIMIT)
    assert "jac_sparsity" in explained(problem, status=Status.TIME_LIMIT)
    assert "time_limit" in explained(Problem(lambda x: x - 1, [0]), status=Status.TIME_LIMIT)
    assert "method=auto" in explained(problem, method="proxi")
    assert "diagnose" in explained(problem)


def test_a_tolerance_below_rounding():
    result = root_mcp(lambda x: x**2 - 2, [1.0], method="semismooth", tol=1e-20)
    assert "Rounding in F[0]" in result.message
    assert root_mcp(lambda x: x**2 - 2, [1.0], tol=float(result.message.split("tol=")[1][:-1])).success


def test_a_large_residual_is_never_put_down_to_rounding():
    result = root_mcp(lambda x: x**2 + 1, [1e9], method="semismooth")
    assert "Not solved" in result.message
    assert "Rounding" not in result.message


def test_an_equation_that_a_bound_blocks():
    options = {"equations": True}
    result = root_mcp(lambda x: x + 1, [1.0], (0, None), "semismooth", options=options, names=["price"])
    assert "F[price] must be zero, but price is stopped by its bound" in result.message


def test_a_shortage_names_the_runaway_price_and_the_capacity_that_binds():
    jac = PatternJacobian(np.array([0, 1, 2]), np.array([1, 0]), lambda x: np.array([1.0, -1.0]))
    bounds, names = [(0, None), (0, 2)], ["price", "output"]
    problem = Problem(lambda x: [x[1] - 5, 3 - x[0]], [1, 1], bounds, jac=jac, names=names)
    message = explained(problem, x=np.array([1e12, 2]), fun=np.array([-3, 3 - 1e12]), residual=3.0)
    assert "price diverged to 1.0e+12, and F[price] depends on output, held at a bound" in message


def test_an_exception_at_the_start_is_quoted_with_its_line():
    def fun(x):
        return [math.sqrt(-1 - x[0] ** 2)]

    message = root_mcp(fun, [0.0]).message
    assert "F raised ValueError" in message
    assert f"test_failure.py, line {fun.__code__.co_firstlineno + 1}: `return [math.sqrt(" in message


def test_nan_rows_are_named_with_the_operation():
    message = root_mcp(lambda x: np.log([1, -1, 1]) + x, [1, 1, 1], names=["a", "b", "c"]).message
    assert "F[b] is NaN: invalid value encountered in log (test_failure.py" in message


def test_a_problem_that_can_explain_itself_does():
    problem = Problem(lambda x: [np.nan], [0])
    problem.explain = lambda x: ["demand: log(-1) cannot be evaluated"]
    assert "demand: log(-1) cannot be evaluated." in solve(problem).message


def test_a_large_model_is_asked_for_only_a_few_names():
    asked = []

    class Names(list):
        def __getitem__(self, index):
            asked.append(index)
            return f"v{index}"

    n = 200_000
    message = explained(Problem(lambda x: np.arange(n), np.zeros(n), names=Names([None] * n)))
    assert "v199999 = 0" in message
    assert len(asked) < 20
    assert len(message) < 600


def test_a_check_of_the_start_gets_no_advice():
    result = root_mcp(lambda p: 100 - 110 / p, [1.0], (0, None), names=["wage"], options={"maxiter": 0})
    assert result.message == (
        "Not solved: maxiter=0 only checks the start. It has residual 1.0e+01, with 1 of 1 pair violated. "
        "Worst: wage = 1 in [0, inf] has F[wage] = -10 (needs 0)."
    )


def test_more_iterations_are_advised_only_while_they_help():
    falling = root_mcp(np.exp, [200.0], method="sbdiff", options={"maxiter": 60})
    stuck = root_mcp(lambda x: x**2 + 1, [3.0], options={"maxiter": 200})
    assert falling.status == stuck.status == Status.ITERATION_LIMIT
    assert "Raise the option maxiter" in falling.message
    assert "maxiter" not in stuck.message
