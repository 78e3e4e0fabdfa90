"""The solver object: its names, keywords, options and results, and how Pyomo finds it."""

import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pytest import approx

from support.pyomo_models import C, billups, model, pyo, solve, solved

ROOT = 1 + 1.01**0.5
SCRIPT = """
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
model = pyo.ConcreteModel()
model.x = pyo.Var(initialize=3)
model.c = Complementarity(expr=complements(model.x >= 0, (model.x - 1) ** 2 - 1.01 >= 0))
"""


def python(*arguments, cwd, **environment):
    """Run Python with the environment's scripts off PATH."""
    environment = {**os.environ, "PATH": str(cwd), **environment}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("name", ["mcpsolve", "proxi", "semismooth", "smooth", "homotopy", "lmad"])
def test_each_name_solves_in_silence(name, capsys):
    m = billups()
    with pyo.SolverFactory(name) as solver:
        assert solver.available() and solver.name == name and len(solver.version()) == 4
        results = solver.solve(m)
    assert m.x.value == approx(ROOT)
    assert (results.solver.id, results.solver.method) == (0, "auto" if name == "mcpsolve" else name)
    assert len(results.solution) == 0
    assert capsys.readouterr() == ("", "")


def test_tee_and_logfile_show_the_same_log(tmp_path, capsys):
    solved(billups(), tee=True, logfile=tmp_path / "run.log", keepfiles=True, warmstart=True)
    shown = capsys.readouterr().out
    assert "Solved" in shown and len(shown.splitlines()) > 4
    assert (tmp_path / "run.log").read_text(encoding="utf-8") == shown


def test_options_from_every_source_and_the_last_wins():
    solver = pyo.SolverFactory("mcpsolve", options={"method": "semismooth"})
    solver.options["major_iteration_limit"] = 1
    results = solver.solve(billups())
    assert (results.solver.id, results.solver.iterations, results.solver.method) == (400, 1, "semismooth")
    assert solver.solve(billups(), options={"maxiter": 2}).solver.iterations == 2
    assert solver.solve(billups(), options={"maxiter": 2}, options_string="maxiter=50").solver.id == 0
    assert dict(solver.options) == {"method": "semismooth", "major_iteration_limit": 1}


def test_path_options_without_effect_get_one_notice(caplog):
    solved(billups(), options={"crash_method": "pnewton", "nms": False, "convergence_tolerance": 1e-10})
    assert [record.getMessage() for record in caplog.records] == [
        "mcpsolve: These options of PATH have no effect here: crash_method, nms."
    ]


def test_mistakes_in_the_call_are_errors():
    with pytest.raises(ValueError, match="did you mean 'maxiter'"):
        solve(billups(), options={"maxitre": 5})
    with pytest.raises(ValueError, match="no keyword 'tol'"):
        solve(billups(), tol=1e-9)
    with pytest.raises(ValueError, match="use mcpsolve"):
        solve(billups(), "proxi", options={"method": "smooth"})


def test_a_failure_loads_the_best_point_with_a_warning(caplog):
    m = model(x={"initialize": 3})
    m.impossible = pyo.Constraint(expr=m.x**2 + 1 == 0)
    results = solve(m, "semismooth")
    assert results.solver.status == pyo.SolverStatus.warning
    assert not pyo.check_optimal_termination(results)
    assert abs(m.x.value) < 0.5
    assert "impossible" in caplog.text


def test_solves_in_threads_give_the_serial_results():
    models = [model() for _ in range(24)]
    for k, m in enumerate(models):
        m.c = C(m.x >= 0, m.x**3 + m.x >= k**3 + k)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(solved, models))
    finally:
        sys.setswitchinterval(interval)
    assert [m.x.value for m in models] == approx(list(range(24)), abs=1e-7)


def test_the_hook_needs_no_import_and_loads_nothing_early(tmp_path):
    early = "import sys; assert not {'pyomo', 'numpy', 'mcpsolvers'} & set(sys.modules)\n"
    probe = "import importlib.util; importlib.util.find_spec('pyomo.environ')\n"
    run = "pyo.SolverFactory('proxi').solve(model); print(model.x.value)"
    assert float(python("-c", early + probe + SCRIPT + run, cwd=tmp_path)) == approx(ROOT)


def test_the_start_file_installs_the_hook_once_without_the_pth_file(tmp_path):
    plugins = Path(__file__).resolve().parents[2] / "plugins"
    lines = (plugins / "mcpsolvers_hook.start").read_text().splitlines()
    (entry,) = (line for line in lines if not line.startswith("#"))
    code = (
        f"import pkgutil, sys; sys.path.insert(0, {str(plugins)!r}); before = len(sys.meta_path)\n"
        f"pkgutil.resolve_name({entry!r})(); print(len(sys.meta_path) - before)"
    )
    assert python("-S", "-c", code, cwd=tmp_path).split() == ["1"]
    assert python("-S", "-c", code, cwd=tmp_path, MCPSOLVERS_NO_HOOK="1").split() == ["0"]


def test_with_the_hook_off_an_import_registers_the_names(tmp_path):
    ask = "print('proxi' in pyo.SolverFactory)\n"
    code = SCRIPT + ask + "import mcpsolvers_pyomo\n" + ask
    assert python("-c", code, cwd=tmp_path, MCPSOLVERS_NO_HOOK="1").split() == ["False", "True"]


def test_the_import_may_come_before_pyomo(tmp_path):
    code = "import mcpsolvers_pyomo" + SCRIPT + "print(pyo.SolverFactory('lmad').name)"
    assert python("-W", "error::UserWarning", "-c", code, cwd=tmp_path).split() == ["lmad"]


def test_pyomo_solve_command(tmp_path):
    (tmp_path / "billups.py").write_text(SCRIPT)
    main = "from pyomo.scripting.pyomo_main import main_console_script as main; raise SystemExit(main())"
    arguments = [
        "solve",
        "--solver=proxi",
        "--solver-options=maxiter=99",
        "--results-format=json",
        "billups.py",
    ]
    python("-c", main, *arguments, cwd=tmp_path, MCPSOLVERS_NO_HOOK="1")
    assert '"Value": 2.00498' in (tmp_path / "results.json").read_text()


def test_the_example_finds_the_published_equilibrium(capsys):
    runpy.run_path(
        str(Path(__file__).resolve().parents[2] / "examples/oligopoly_pyomo.py"), run_name="__main__"
    )
    free, limited = capsys.readouterr().out.splitlines()
    assert free.endswith("A 36.93  B 41.82  C 43.71  D 42.66  E 39.18")
    assert "C 42.00  D 42.00" in limited
