"""Process pools where workers are spawned or forked, processors are few, or threads are not to be had."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from mcpsolvers import sweep
from mcpsolvers._linalg.threads import factorizer_threads
from mcpsolvers._sweep import workers

SCRIPT = """
import multiprocessing, sys
sys.modules["cloudpickle"] = None
from mcpsolvers import sweep
def fun(x, p): return x - p
multiprocessing.set_start_method("spawn", force=True)
if {condition}:
    try:
        print(sweep(fun, [0.0], range(4), workers=2).x.ravel().round(6).tolist())
    except (TypeError, RuntimeError) as error:
        if __name__ != "__main__":
            raise
        print(error)
"""


@pytest.mark.parametrize(
    ("in_a_file", "condition", "printed"),
    [
        (True, '__name__ == "__main__"', "[0.0, 1.0, 2.0, 3.0]"),
        (True, "True", 'if __name__ == "__main__":'),
        (False, "True", "install cloudpickle"),
    ],
    ids=["guarded", "unguarded", "notebook"],
)
def test_under_spawn_a_sweep_works_or_names_the_remedy(in_a_file, condition, printed, tmp_path):
    code, script = SCRIPT.format(condition=condition), tmp_path / "study.py"
    script.write_text(code)
    command = [sys.executable, str(script)] if in_a_file else [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert printed in done.stdout
    assert done.stderr.count("Traceback") <= 1


@pytest.mark.parametrize(
    ("platform", "asked", "count"), [("win32", -1, 61), ("win32", 80, 61), ("linux", -1, 128)]
)
def test_windows_gets_no_more_processes_than_it_can_wait_on(platform, asked, count, monkeypatch):
    sizes = []
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda size, **_: sizes.append(size))
    monkeypatch.setattr(os, "process_cpu_count", lambda: 128, raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        workers.open_workers(asked)
    assert sizes == [count]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinity masks")
def test_all_processors_are_only_those_of_the_affinity_mask():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        result = sweep(lambda x, p: x - os.getpid(), [0.0], range(4), workers=-1)
    finally:
        os.sched_setaffinity(0, allowed)
    np.testing.assert_allclose(result.x, os.getpid())


@pytest.mark.parametrize(
    ("missing", "error"),
    [
        ("threading.Thread.start", RuntimeError("can't start new thread")),
        ("concurrent.futures.ProcessPoolExecutor", OSError(38, "Function not implemented")),
    ],
    ids=["threads", "semaphores"],
)
def test_where_there_can_be_no_pool_the_caller_does_the_work(missing, error, monkeypatch):
    def refuse(*arguments, **keywords):
        raise error

    before = multiprocessing.active_children()
    monkeypatch.setattr(missing, refuse)
    with pytest.warns(OptimizeWarning, match="runs in this process") as caught:
        result = sweep(lambda x, p: x - p, [0.0], range(4), workers=2)
    np.testing.assert_allclose(result.x.ravel(), range(4), atol=1e-8)
    assert caught[0].filename == __file__ and set(multiprocessing.active_children()) <= set(before)


def threads_in_use(x, p):
    return x - factorizer_threads()


def test_a_worker_keeps_its_linear_algebra_to_one_thread(monkeypatch):
    monkeypatch.setenv("RAYON_NUM_THREADS", "3")
    with ThreadPoolExecutor(1) as pool:
        for choice, threads in ((2, 1), (pool, 1), (pool.map, 1), (1, 3)):
            np.testing.assert_allclose(sweep(threads_in_use, [0.0], [0], workers=choice).x, threads)


FORKED = """
import multiprocessing, sys
sys.modules["cloudpickle"] = None
import numpy as np, scipy.sparse as sp
from mcpsolvers import root_mcp, sweep
line = sp.diags([-1.2, 3.0, -0.8], [-1, 0, 1], (12, 12))
M = sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))
def fun(x, p): return M @ x - p
def jac(x, p): return M
keywords = dict(x0=np.zeros(12**3), jac=jac, method="semismooth", options={"factorizer": "fast"})
multiprocessing.set_start_method("fork")
assert root_mcp(fun, args=(1,), **keywords).success and "rslab" in sys.modules
with multiprocessing.Pool(1) as pool:
    for workers in (2, pool.map):
        result = sweep(fun, params=[1, 2], workers=workers, **keywords)
        print(all(abs(fun(row.x, row.p)).max() < 1e-6 for row in result))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_an_unguarded_script_may_fork_its_workers_after_rslab_has_started_threads():
    pytest.importorskip("rslab", reason="needs the extra fast")
    command, environment = [sys.executable, "-c", FORKED], {**os.environ, "RAYON_NUM_THREADS": "2"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True, env=environment)
    assert done.stdout.split() == ["True", "True"]
