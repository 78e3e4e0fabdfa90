"""Third parties' methods: registered by a call, or installed as a distribution of their own."""

import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass, field, make_dataclass
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nlio
from mcpsolvers import Problem, Status, available_methods, register_method, root_mcp, show_options, solve
from mcpsolvers._methods import registry
from support.nl_models import BILLUPS_ROOT, write_billups
from support.planted import planted
from support.problem_checks import residual
from support.small_models import Recorded


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_methods", {})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which pip has built and installed the toy distribution, offline."""
    pytest.importorskip("hatchling")
    folder = tmp_path_factory.mktemp("toy")
    source = shutil.copytree(Path(__file__).parent / "toy_distribution", folder / "source")
    flags = "--quiet --no-index --no-deps --no-build-isolation --no-cache-dir --disable-pip-version-check"
    command = [sys.executable, "-m", "pip", "install", *flags.split(), "--target", folder / "site", source]
    subprocess.run(command, check=True, timeout=300)
    return folder / "site"


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)


def billups(method, **keywords):
    return root_mcp(lambda x: (x - 1) ** 2 - 1.01, [3.0], (0, None), method, **keywords)


def projection(task, options):
    """Stops by its own test, and reports nothing on the way."""
    x = task.x0
    while np.abs(x - (moved := np.clip(x - task.fun(x), *task.bounds))).max() > task.tol:
        x = (x + moved) / 2
    return x


def test_the_built_in_methods_are_entry_points_too():
    entries = distribution("mcpsolvers").entry_points.select(group="mcpsolvers.methods")
    assert entries.names == set(registry._BUILT_IN)
    assert all(entry.load() is registry.get_method(entry.name) for entry in entries)


def test_an_installed_method_through_root_mcp(installed):
    assert {"projection", "liar"} <= set(available_methods())
    assert "length = 0.5" in show_options("projection", disp=False)
    quick, slow = billups("Projection"), billups("projection", options={"length": 0.2})
    assert quick.x == approx(BILLUPS_ROOT) and slow.success and quick.nit < slow.nit
    assert billups("projection", options={"maxiter": 3}).status == Status.ITERATION_LIMIT


def test_the_verdict_catches_a_liar_who_cannot_replace_a_built_in_method(installed):
    result = billups("liar")
    assert not result.success and result.residual == approx(2.99)
    assert billups("semismooth").success


@pytest.mark.parametrize(("name", "cause"), [("broken", "toy_mcp_methods_missing"), ("twin", "several")])
def test_a_method_that_cannot_be_loaded_is_named(installed, name, cause):
    with pytest.raises(ValueError, match=cause) as error:
        billups(name)
    assert repr(name) in str(error.value)


@pytest.mark.parametrize(("words", "code"), [("method=projection length=0.4", 0), ("method=liar", 500)])
def test_an_installed_method_through_the_executable(site, tmp_path, words, code):
    write_billups(tmp_path / "m.nl")
    script = Path(sysconfig.get_path("scripts")) / "mcpsolve"
    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    command = [script, "m", "-AMPL", *words.split()]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, check=True, timeout=120)
    solution = nlio.read_sol(tmp_path / "m.sol")
    assert solution.code // 100 == code // 100
    assert solution.x == approx(3 if code else BILLUPS_ROOT)


@pytest.mark.parametrize("method", ["projection", "liar"])
def test_an_installed_method_through_pyomo(installed, method):
    pyo, mpec = pytest.importorskip("pyomo.environ"), pytest.importorskip("pyomo.mpec")
    import mcpsolvers_pyomo  # noqa: F401

    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=3)
    model.pair = mpec.Complementarity(expr=mpec.complements(model.x >= 0, (model.x - 1) ** 2 >= 1.01))
    results = pyo.SolverFactory("mcpsolve").solve(model, options={"method": method})
    assert pyo.check_optimal_termination(results) == (method == "projection")
    assert model.x.value == approx(3 if method == "liar" else BILLUPS_ROOT)


@pytest.mark.parametrize("scaling", ["auto", "full", "none"])
def test_a_registered_method_gets_a_presolved_task_whose_tolerance_suffices(scaling):
    sizes, (problem, solution) = [], planted(cubic=0)
    steep = 1 if scaling == "none" else 1e4
    changed = Problem(lambda x: steep * problem.fun(x) / 4, problem.x0, problem.bounds)
    register_method("Mine", lambda task, options: sizes.append(task.x0.size) or projection(task, options))
    result = solve(changed, "mine", tol=1e-7, options={"scaling": scaling})
    assert result.success and residual(changed, result.x) <= 1e-7 and sizes == [8]
    np.testing.assert_allclose(result.x, solution, atol=1e-6)


def test_a_newton_method_pays_one_call_for_each_point():
    def newton(task, options):
        x = task.x0
        while True:
            x = x - np.linalg.solve(task.jac(x), task.fun(x))
            task.step(x)

    register_method("newton", newton)
    fun = Recorded(lambda x: x**2 - 2)
    result = root_mcp(fun, [5.0], method="newton", jac=lambda x: 2 * x)
    assert result.x == approx(2**0.5) and result.njev == result.nit
    assert len(fun.points) <= result.nit + 3


@pytest.mark.parametrize(
    ("point", "status"), [(-5.0, Status.STALLED), (np.nan, Status.DIVERGED), (np.inf, Status.DIVERGED)]
)
def test_a_wild_point_never_reaches_the_users_function(point, status):
    register_method("wild", lambda task, options: task.step([point]) or [point])
    fun = Recorded(lambda x: x - 1)
    result = root_mcp(fun, [3.0], (0, None), "wild", callback=lambda x: None)
    assert result.status == status and all(0 <= x[0] < np.inf for x in fun.points)


def test_a_solvers_own_handler_cannot_swallow_a_limit():
    def stubborn(task, options):
        while True:
            try:
                task.step(task.x0)
            except Exception:
                continue

    register_method("stubborn", stubborn)
    assert billups("stubborn", options={"maxiter": 5}).nit == 5


def test_a_point_of_the_wrong_size_is_an_error():
    register_method("long", lambda task, options: [1, 2])
    with pytest.raises(ValueError, match="2 values for 1 variable"):
        billups("long")


def test_the_solver_gets_its_own_options_class_with_strings_converted():
    @dataclass
    class Mine:
        length: float = field(default=1, metadata={"doc": "Of a step."})
        limit: int | None = None
        maxiter: int = 7
        twice: float = field(init=False)

        def __post_init__(self):
            if self.length <= 0:
                raise ValueError("length must be positive")
            self.twice = 2 * self.length

    seen = []
    register_method("mine", lambda task, options: seen.append(options), Mine)
    billups("mine", options={"length": "0.25", "limit": "3", "presolve": "no"})
    assert seen == [Mine(0.25, 3, 7)] and seen[0].twice == 0.5
    assert "Of a step." in show_options("mine", disp=False)
    for options, cause in [
        ({"length": -1}, "positive"),
        ({"lenght": 1}, "'length'"),
        ({"maxiter": -1}, "lie"),
    ]:
        with pytest.raises(ValueError, match=cause):
            billups("mine", options=options)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        (("Proxi", projection), ValueError, "already"),
        (("two words", projection), ValueError, "identifier"),
        (("mine", 3), TypeError, "callable"),
        (("mine", projection, dict), TypeError, "dataclass"),
        (("mine", projection, make_dataclass("Mine", ["size"])), TypeError, "'size' needs a default"),
        (("mine", projection, make_dataclass("Mine", [("scaling", int, 1)])), TypeError, "taken"),
    ],
)
def test_a_bad_registration_changes_nothing(arguments, error, cause):
    before = available_methods()
    with pytest.raises(error, match=cause):
        register_method(*arguments)
    assert available_methods() == before


def test_an_unknown_method_suggests_the_nearest():
    register_method("projection", projection)
    with pytest.raises(ValueError, match="did you mean 'projection'"):
        billups("projektion")
