"""What a user installs: a wheel, built from the sdist, in a clean environment outside the checkout."""

import os
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest
from pytest import approx

import nlio

ROOT = Path(__file__).resolve().parents[1]
EXECUTABLES = ["mcpsolve", "proxi", "semismooth", "smooth", "homotopy", "lmad"]
SOLUTION = 1 + 1.01**0.5

PYTHON_MODEL = """
import sys, mcpsolvers, nlio
assert mcpsolvers.__file__.startswith(sys.prefix) and nlio.__file__.startswith(sys.prefix)
problem = mcpsolvers.Problem(lambda x: (x - 1) ** 2 - 1.01, [0.0], (0, None))
mcpsolvers.write_nl(problem, "model.nl")
print(mcpsolvers.root_mcp(problem.fun, problem.x0, problem.bounds).x[0])
"""
PYOMO_MODEL = """
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=0)
m.c = Complementarity(expr=complements(m.x >= 0, (m.x - 1) ** 2 - 1.01 >= 0))
pyo.assert_optimal_termination(pyo.SolverFactory("proxi").solve(m))
print(m.x.value)
"""


def run(*command, cwd, **variables):
    """Run a program with nothing on PATH, so no compiler, and nothing that points to the checkout."""
    dropped = ("PYTHONPATH", "CC", "MCPSOLVERS_KERNEL")
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    environment |= {"PATH": str(cwd), **variables}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(target, source, folder, **variables):
    run(sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder, cwd=source, **variables)
    (archive,) = folder.iterdir()
    return archive


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    pytest.importorskip("hatchling")
    folder = tmp_path_factory.mktemp("build")
    with tarfile.open(build("sdist", ROOT, folder / "sdist")) as sdist:
        sdist.extractall(folder / "source", **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    (source,) = (folder / "source").iterdir()
    return source


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    """Built without a compiler. Windows finds its own without PATH, so there the kernel is turned off."""
    variables = {"MCPSOLVERS_KERNEL": "0"} if os.name == "nt" else {"CC": "no-such-compiler"}
    return build("wheel", source, tmp_path_factory.mktemp("wheel"), **variables)


@pytest.fixture(scope="module")
def scripts(wheel, tmp_path_factory):
    return installed(wheel, tmp_path_factory.mktemp("environment"))


def installed(wheel, home):
    """The scripts of a new environment with the wheel. It borrows our dependencies, to need no network."""
    if not any((Path(entry) / "pip").is_dir() for entry in sys.path):
        pytest.skip("needs pip")
    venv.create(home, symlinks=os.name == "posix")
    folder = home / ("bin" if os.name == "posix" else "Scripts")
    install = ["install", "--no-index", "--no-deps", "--no-compile", wheel]
    run(sys.executable, "-m", "pip", "--python", home, *install, cwd=home)
    # Python does not read the .pth files in a borrowed folder, so our own install and hook stay out.
    borrowed = [entry for entry in sys.path if Path(entry).name in ("site-packages", "dist-packages")]
    (site,) = home.glob("[Ll]ib/**/site-packages")
    (site / "borrowed.pth").write_text("\n".join(borrowed))
    return folder


def test_the_wheel_holds_the_source_and_nothing_else(wheel):
    packages = [ROOT / "mcpsolvers", ROOT / "nlio", *(ROOT / "plugins").glob("mcpsolvers_*/__init__.py")]
    expected = {"_mcpsolvers_hook.py", "mcpsolvers_hook.pth", "mcpsolvers_hook.start"}
    expected.add("mcpsolvers/_kernel/declarations.pxi")
    for package in (path if path.is_dir() else path.parent for path in packages):
        expected |= {path.relative_to(package.parent).as_posix() for path in package.rglob("*.py")}
        expected.add(f"{package.name}/py.typed")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name for name in names if ".dist-info/" not in name} == expected
    assert not any(name.startswith("plugins") for name in names)
    assert any(name.endswith("/LICENSE") for name in names)
    assert wheel.name.endswith("-py3-none-any.whl")


def test_python_and_the_executables_solve_from_the_wheel(scripts, tmp_path):
    assert float(run(scripts / "python", "-c", PYTHON_MODEL, cwd=tmp_path)) == approx(SOLUTION)
    for name in ("mcpsolve", "proxi"):
        run(scripts / name, "model", "-AMPL", cwd=tmp_path)
        answer = nlio.read_sol(tmp_path / "model.sol")
        assert (answer.code, *answer.x) == approx((0, SOLUTION))
        (tmp_path / "model.sol").unlink()
    for name in EXECUTABLES:
        assert name in run(scripts / name, "-v", cwd=tmp_path)
    assert "compiled kernel: not built" in run(scripts / "mcpsolve", "-v", cwd=tmp_path)


def test_with_a_compiler_the_wheel_holds_the_kernel(kernel, source, tmp_path):
    as_for_release = {"MCPSOLVERS_KERNEL": "required", "MCPSOLVERS_STABLE_ABI": "1"}
    wheel = build("wheel", source, tmp_path / "wheel", PATH=os.environ["PATH"], **as_for_release)
    assert not wheel.name.endswith("-any.whl")
    assert ("-cp311-abi3-" in wheel.name) == (sys.version_info >= (3, 11))
    scripts = installed(wheel, tmp_path / "environment")
    assert "compiled kernel: in use" in run(scripts / "mcpsolve", "-v", cwd=tmp_path)
    assert float(run(scripts / "python", "-c", PYTHON_MODEL, cwd=tmp_path)) == approx(SOLUTION)


def test_pyomo_solves_from_the_wheel_with_no_import_and_no_executable(scripts, tmp_path):
    pytest.importorskip("pyomo")
    assert float(run(scripts / "python", "-c", PYOMO_MODEL, cwd=tmp_path)) == approx(SOLUTION)
