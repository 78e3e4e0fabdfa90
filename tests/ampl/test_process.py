"""What only a real process shows: imports, signals, a full disk, a closed pipe."""

import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from pytest import approx

import nlio
from support.nl_models import BILLUPS_ROOT, write_billups

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
MAIN = "\nimport sys, mcpsolvers_ampl\nsys.exit(mcpsolvers_ampl.mcpsolve())"
# A method that reports one good point, says so, and then waits for Ctrl-C. A signal inside print would repeat
# its buffered line, and one just before a long sleep would not end it: hence os.write and short sleeps.
WAITING = """
import os, sys, time, numpy, mcpsolvers
def wait(task, options):
    task.step(numpy.array([2.1]))
    try:
        os.write(1, b"waiting\\n")
        for _ in range(6000):
            time.sleep(0.01)
    finally:
        os.write(1, b"stopping\\n")
        sys.stdin.readline()
mcpsolvers.register_method("wait", wait)
"""


@pytest.fixture
def folder(tmp_path):
    write_billups(tmp_path / "m.nl", variable_names=["blé"])
    return tmp_path


def run(folder, prelude, *arguments, **keywords):
    keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **keywords}
    command = [sys.executable, "-B", "-c", prelude + MAIN, *arguments]
    return subprocess.run(command, cwd=folder, text=True, timeout=120, **keywords)


def test_the_installed_script_reads_its_own_variable(folder):
    script = Path(sysconfig.get_path("scripts")) / "semismooth"
    environment = {**os.environ, "semismooth_options": "maxiter=1"}
    subprocess.run([script, "m", "-AMPL"], cwd=folder, env=environment, check=True, capture_output=True)
    assert nlio.read_sol(folder / "m.sol").code == 400


@posix
def test_a_link_under_another_name_reads_that_names_variable(folder):
    (folder / "path").symlink_to(Path(sysconfig.get_path("scripts")) / "mcpsolve")
    environment = {**os.environ, "path_options": "major_iteration_limit=1"}
    subprocess.run(["./path", "m", "-AMPL"], cwd=folder, env=environment, check=True, capture_output=True)
    assert nlio.read_sol(folder / "m.sol").code == 400


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["m.nl"], {"scipy", "pyomo", "argparse", "importlib.metadata"}),
        (["-v"], {"nlio"}),
        (["-?"], {"numpy"}),
    ],
)
def test_a_small_run_imports_nothing_heavy(folder, arguments, unwanted):
    done = run(folder, "import atexit, sys; atexit.register(lambda: print(*sys.modules))", *arguments)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "mcpsolvers_ampl" in loaded
    assert not unwanted & loaded


def test_a_small_run_loads_no_more_of_numpy_than_its_import_does(folder):
    report = "import atexit, sys, numpy; known = set(sys.modules)\n"
    report += "atexit.register(lambda: print(*set(sys.modules) - known))"
    loaded = run(folder, report, "m.nl").stdout.splitlines()[-1].split()
    assert "mcpsolvers_ampl" in loaded
    assert not [name for name in loaded if name.startswith("numpy")]


def test_a_name_that_the_terminal_cannot_show(folder):
    done = run(folder, "", "m.nl", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "bl\\xe9" in done.stdout


@posix
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_writes_the_best_point(folder, presses):
    command = [sys.executable, "-c", WAITING + MAIN, "-e", "m", "-AMPL", "method=wait", "scaling=none"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        for expected in ("waiting\n", "stopping\n")[:presses]:
            assert process.stdout.readline() == expected
            process.send_signal(signal.SIGINT)
        _, errors = process.communicate("\n", timeout=120)
    assert (process.returncode, errors) == (0, "")
    found = nlio.read_sol(folder / "m.sol")
    assert (found.code, found.x) == (403, approx([2.1]))


@posix
@pytest.mark.parametrize("presses", [1, 3])
def test_ctrl_c_while_reading_returns_the_start_and_the_third_aborts(folder, presses):
    prelude = (
        "import nlio, signal; read = nlio.read\n"
        f"press = lambda: [signal.raise_signal(signal.SIGINT) for _ in range({presses})]\n"
        "nlio.read = lambda path: press() and read(path)"
    )
    done = run(folder, prelude, "m", "-AMPL")
    if presses == 3:
        assert (done.returncode, (folder / "m.sol").exists()) == (130, False)
    else:
        found = nlio.read_sol(folder / "m.sol")
        assert (done.returncode, found.code, found.x) == (0, 403, approx([3]))


@posix
def test_a_full_disk_leaves_no_part_of_an_answer(folder):
    before = set(folder.iterdir())
    done = run(folder, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))", "m", "-AMPL")
    assert done.returncode == 2
    assert done.stderr.startswith("mcpsolve: cannot write m.sol") and done.stderr.count("\n") == 1
    assert set(folder.iterdir()) == before


@posix
def test_a_log_that_cannot_be_finished_does_not_cost_the_answer(folder):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400, 400))"
    done = run(folder, limit, "m", "-AMPL", "logfile=m.log")
    found = nlio.read_sol(folder / "m.sol")
    assert (done.returncode, done.stderr, found.x) == (0, "", approx([BILLUPS_ROOT]))
    assert "m.log is incomplete" in found.message


@posix
def test_a_closed_pipe_does_not_cost_the_answer(folder):
    reader, writer = os.pipe()
    os.close(reader)
    done = run(folder, "", "-s", "m", "outlev=2", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")
    assert nlio.read_sol(folder / "m.sol").x == approx([BILLUPS_ROOT])


@pytest.mark.parametrize(
    ("given", "limit"),
    [("JULIA_NUM_THREADS", "1"), ("NUMEXPR_NUM_THREADS", "1"), ("MKL_NUM_THREADS", "None")],
)
def test_only_a_variable_of_blas_lifts_the_limit_on_its_threads(folder, given, limit):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    report = "import atexit, os; atexit.register(lambda: print(os.environ.get('OMP_NUM_THREADS')))"
    assert run(folder, report, "m", "-AMPL", env=environment | {given: "4"}).stdout.split()[-1] == limit
