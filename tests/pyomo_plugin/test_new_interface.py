"""Scripts that put Pyomo's new solver interface behind SolverFactory."""

import pytest
from pytest import approx

from support.pyomo_models import billups, pyo

future = pytest.importorskip("pyomo.__future__")


@pytest.fixture
def solver():
    future.solver_factory(3)
    yield pyo.SolverFactory("proxi")
    future.solver_factory(1)


def test_a_solve_gives_results_of_the_new_kind(solver):
    m = billups()
    results = solver.solve(m, time_limit=60, solver_options={"tol": 1e-11})
    assert solver.available() and results.solution_status.name == "optimal"
    assert results.termination_condition.name == "convergenceCriteriaSatisfied"
    assert m.x.value == approx(1 + 1.01**0.5) and results.extra_info.residual <= 1e-11


def test_loading_can_wait(solver):
    m = billups()
    loader = solver.solve(m, load_solutions=False).solution_loader
    assert m.x.value == 3 and loader.get_vars([m.x])[m.x] == approx(1 + 1.01**0.5)
    loader.load_solution()
    assert m.x.value == loader.get_vars()[m.x]


def test_a_failure_raises_unless_asked_not_to(solver, caplog):
    m, keywords = billups(), {"solver_options": {"maxiter": 1}}
    with pytest.raises(Exception, match=r"(?i)optimal|^$"):
        solver.solve(m, **keywords)
    assert m.x.value == 3 and "Not solved" in caplog.text
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False, **keywords)
    assert results.termination_condition.name == "iterationLimit"
    assert results.solution_status.name != "optimal"
