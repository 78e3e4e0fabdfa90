"""The driver, under scripted methods that misbehave on purpose."""

import numpy as np
import pytest

from mcpsolvers import Problem, Status, root_mcp
from mcpsolvers._api.solve import solve_problem
from mcpsolvers._core.status import Finished
from mcpsolvers._methods.registry import Method

INF = np.inf


def scripted(script, problem=None, **keywords):
    """By default on F = x against a free x, from 8, so that the residual is |x|."""
    problem = problem or Problem(lambda x: x, [8.0])
    recipe = Method(lambda run, options: script(run) or Status.STALLED, scalings=())
    return solve_problem(problem, "script", recipe=recipe, **keywords)


ABSOLUTE = {"verdict": "absolute"}


def visiting(*points):
    def script(run):
        for point in points:
            x = np.array([float(point)])
            run.step(x, run.system.fun(x))
        return Status.STALLED

    return script


@pytest.mark.parametrize("point", [3.0, np.nan, INF])
def test_a_false_value_of_f_is_found_out(point):
    def script(run):
        run.step(np.array([point]), np.zeros(1))
        run.offer(np.array([point]), np.zeros(1))

    outcome = scripted(script)
    assert not outcome.success and outcome.residual == outcome.x[0] == (3 if point == 3 else 8)


@pytest.mark.parametrize("claim", [Status.SOLVED, Status.ACCEPTABLE])
def test_a_claim_of_success_counts_for_nothing(claim):
    def raising(run):
        raise Finished(claim)

    assert scripted(lambda run: claim).status == scripted(raising).status == Status.STALLED


def test_a_root_outside_the_box_is_judged_at_its_projection():
    problem = Problem(lambda x: (x + 1e-9) * np.where(x < 0, 1, -1e12), [8.0], (0, INF))
    outcome = scripted(visiting(-1e-9), problem)
    assert not outcome.success and outcome.x[0] == 0


def test_the_best_point_survives_worse_ones_and_a_reused_array():
    def script(run):
        x = np.empty(1)
        for x[0] in (5, -2, 7, 100):
            run.step(x, x)

    outcome = scripted(script)
    assert (outcome.x[0], outcome.fun[0], outcome.residual, outcome.nit) == (-2, -2, 2, 4)


@pytest.mark.parametrize(
    ("point", "tol", "status"),
    [
        (1e-8, None, Status.SOLVED),
        (1.1e-8, None, Status.ACCEPTABLE),
        (1e-6, None, Status.ACCEPTABLE),
        (1.1e-6, None, Status.STALLED),
        (1.1e-8, 1e-8, Status.STALLED),
        (0.5, 0.5, Status.SOLVED),
        (1e-300, 0, Status.STALLED),
        (0, 0, Status.SOLVED),
    ],
)
def test_the_edges_of_the_tolerance(point, tol, status):
    assert scripted(visiting(point), tol=tol, options=ABSOLUTE).status == status


def test_an_acceptable_point_is_polished_only_while_that_pays():
    creeping = scripted(visiting(*np.linspace(9e-7, 8e-7, 100)), options=ABSOLUTE)
    halving = scripted(visiting(*(9e-7 * 0.9 ** np.arange(100))), options=ABSOLUTE)
    assert creeping.status == Status.ACCEPTABLE and creeping.nit < 20
    assert halving.status == Status.SOLVED and halving.nit > 20


def test_a_solution_at_the_last_iteration_is_a_success():
    assert scripted(visiting(4, 0), options={"maxiter": 2}).status == Status.SOLVED


def test_a_variable_is_put_on_its_bound_unless_f_is_undefined_there():
    snapped = scripted(visiting(1e-9), Problem(lambda x: x + 1, [8.0], (0, INF)))
    pole = scripted(visiting(1e-9), Problem(lambda x: 1 / x, [8.0], (0, INF)))
    assert snapped.x[0] == 0 and "Warning" not in snapped.message
    assert pole.x[0] == 1e-9 and pole.status == Status.SUSPECT


def test_a_stage_that_is_converging_outlives_its_budget():
    halving = visiting(*(8 * 0.4 ** np.arange(1, 60)))
    outcome = scripted(lambda run: run.attempt("halving", halving, budget=5), options=ABSOLUTE)
    assert outcome.success and outcome.nit > 20


def test_stages_end_on_their_own_budgets_and_share_the_iteration_limit():
    falling, level = visiting(*(8 * 0.8 ** np.arange(30))), visiting(*[8] * 30)

    def script(run):
        run.attempt("budget", falling, budget=3, recipe=("a", {}))
        run.attempt("patience", level, patience=2, recipe=("b", {}))
        run.attempt("outer", lambda run: run.attempt("inner", falling, budget=9), budget=4, recipe=("c", {}))
        run.attempt("last", falling, recipe=("d", {}))

    outcome = scripted(script, options={"maxiter": 12})
    limit = Status.ITERATION_LIMIT
    assert [(stage.status, stage.nit) for stage in outcome.stages] == [
        (limit, 3), (Status.STALLED, 3), (limit, 4), (limit, 2)
    ]  # fmt: skip
    assert outcome.status == limit and outcome.residual == min(stage.residual for stage in outcome.stages)


def test_an_interrupt_keeps_the_best_point_only_where_that_is_asked_for():
    def script(run):
        visiting(2)(run)
        raise KeyboardInterrupt

    outcome = scripted(script, interruptible=True)
    assert (outcome.status, outcome.x[0]) == (Status.INTERRUPTED, 2)
    with pytest.raises(KeyboardInterrupt):
        scripted(script)


def test_the_time_limit_interrupts_a_differenced_jacobian(monkeypatch):
    calls = []
    monkeypatch.setattr("mcpsolvers._core.driver.perf_counter", lambda: len(calls))

    def fun(x):
        calls.append(x)
        return x**3 - 8

    result = root_mcp(fun, np.ones(200), options={"time_limit": 10})
    assert result.status == Status.TIME_LIMIT and len(calls) < 20


def test_warnings_are_a_list_and_stay_in_the_message():
    result = root_mcp(lambda x: 1e12 * (x**2 - 2), [1.0])
    assert len(result.warnings) == 1 and result.message.endswith(result.warnings[0])
    assert root_mcp(lambda x: x - 1, [0.0]).warnings == []
