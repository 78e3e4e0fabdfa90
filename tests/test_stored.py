"""Objects that earlier releases pickled still load, whole."""

import pickle
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

import mcpsolvers_pyomo
from mcpsolvers import Status, solve

STORED = Path(__file__).parent / "support" / "stored"
releases = pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
holds_objects_of_pyomo = pytest.mark.skipif(
    version_info < (6, 11), reason="a newer Pyomo pickled these, in a form that this one cannot read"
)


class Unpickler(pickle.Unpickler):
    """The files were written under NumPy 2, whose name for its core NumPy 1.26.0 does not know."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def load(name, release="0.2.0"):
    with (STORED / release / f"{name}.pickle").open("rb") as file:
        return Unpickler(file).load()


@releases
@pytest.mark.parametrize(
    ("name", "x"), [("solve", [1.5, 0]), ("vi", [1]), ("sweep", [1, 0]), ("batch", [1, 1])]
)
def test_results(release, name, x):
    assert load(name, release).x.ravel() == pytest.approx(x)


@releases
def test_statuses_and_histories(release):
    failure = load("failure", release)
    assert failure.status is Status.ITERATION_LIMIT and len(failure.history) == 4
    assert load("inequalities", release).status is Status.SOLVED


@releases
def test_a_problem_from_a_file_can_still_be_solved(release):
    assert solve(load("nl", release)).success


@releases
def test_reports_can_still_be_printed(release):
    assert "at lower" in str(load("table", release))
    assert "pairs" in str(load("diagnose", release))


@pytest.mark.parametrize(("name", "x"), [("problem", [3, 0]), ("lcp_problem", [1.5, 0]), ("sparse_nl", 1)])
def test_problems_can_still_be_solved(name, x):
    assert solve(load(name)).x == pytest.approx(x)


def test_several_solutions_and_a_nonsmooth_root():
    assert sorted(found.x[0] for found in load("solutions")) == pytest.approx([-2, -1, 1])
    assert load("nonsmooth").x == pytest.approx([2])


def test_objects_of_nlio():
    model = load("nl_model")
    assert model.evaluate(model.x0).shape == (8,)
    assert load("sol").x == pytest.approx([2.5])
    assert "log" in str(load("fault")[0])


@holds_objects_of_pyomo
def test_pyomos_results():
    assert pyo.check_optimal_termination(load("pyomo_results"))


def test_results_of_the_pyomo_plugin():
    assert load("pyomo_sweep").x.ravel() == pytest.approx([1, 1, 2, 2])
    assert load("pyomo_solutions")[0].x == pytest.approx([1, 1])
    assert "x[0]" in str(load("pyomo_table")) and "2 pairs" in str(load("pyomo_diagnose"))


@holds_objects_of_pyomo
def test_agents_keep_their_multipliers():
    model = load("pyomo_agents")
    assert isinstance(model.firm, mcpsolvers_pyomo.Agent)
    # Without iterations, this passes only if the stored multipliers come back with the variables.
    assert pyo.check_optimal_termination(pyo.SolverFactory("mcpsolve").solve(model, options={"maxiter": 0}))
