import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import OptimizeWarning

from mcpsolvers import Status, sweep
from mcpsolvers._sweep.order import rounds
from support import scenarios
from support.scenarios import crashing, held, many_roots, root

PARAMS = np.linspace(0, 6, 40)
START = [0.1, 0.2]
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def serial():
    result = sweep(many_roots, START, PARAMS)
    assert result.success.all()
    return result


def assert_same(result, serial):
    assert [row.p for row in result] == [row.p for row in serial]
    assert np.array_equal(result.x, serial.x) and np.array_equal(result.nit, serial.nit)


def wait_for(path):
    deadline = time.monotonic() + 90
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@given(st.integers(0, 5000))
def test_waves_hold_every_scenario_once(count):
    assert sorted(k for members in rounds(count) for k in members) == list(range(count))


@given(st.lists(st.floats(-9, 9).filter(lambda p: abs(p) > 0.01), max_size=12))
def test_results_come_in_input_order(params):
    result = sweep(root, [1.0], params, (0, None))
    assert [row.p for row in result] == params and result.x.shape == (len(params), 1)
    np.testing.assert_allclose(result.x[:, 0], np.sqrt(np.maximum(params, 0)), atol=1e-6)


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_warm_starts_save_iterations(order):
    params = np.geomspace(1e2, 1e4, 100)
    if order == "shuffled":
        np.random.default_rng(0).shuffle(params)
    warm, cold = (sweep(root, [1e3], params, (0, None), warm_start=choice) for choice in (True, False))
    np.testing.assert_allclose(warm.x, cold.x, rtol=1e-8)
    assert warm.nit.sum() < 0.6 * cold.nit.sum()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_ordered_sweep_stays_on_its_branch(sign):
    # Three solutions for |p| < 0.385.
    result = sweep(lambda x, p: x**3 - x - p, [-2.0 * sign], sign * np.linspace(-1, 0.37, 60))
    assert result.success.all() and (sign * result.x < -0.57).all()


def test_a_failed_warm_start_is_tried_again_from_x0():
    def fun(x, p):
        return x - 1e9 if p == 0 else np.where(np.abs(x - 7.5) < 0.1, x - 7.55, np.nan)

    np.testing.assert_allclose(sweep(fun, [7.5], [0, 1]).x.ravel(), [1e9, 7.55])


Pair = namedtuple("Pair", "a b")


@dataclass
class Case:
    a: float
    b: float


@pytest.mark.parametrize(
    ("params", "read", "column"),
    [
        ([(1, 2), (3, 4)], sum, "p[1]"),
        (np.array([[1, 2], [3, 4]]), sum, "p[1]"),
        (zip([1, 3], [2, 4], strict=True), sum, "p[1]"),
        ([Pair(1, 2), Pair(3, 4)], sum, "b"),
        ([Case(1, 2), Case(3, 4)], lambda p: p.a + p.b, "b"),
        ([{"a": 1, "b": 2, "c": "low"}, {"a": 3, "b": 4, "c": None}], lambda p: p["a"] + p["b"], "b"),
        (pd.DataFrame({"a": [1, 3], "b": [2.0, 4.0]}, index=[9, 8]), lambda p: p["a"] + p["b"], "b"),
        (np.array([(1, 2), (3, 4)], dtype=[("a", int), ("b", int)]), lambda p: p["a"] + p["b"], "b"),
        (pd.Series([2, 4], index=[9, 8]), lambda p: 2 * p - 1, "p"),
    ],
)
def test_forms_of_params_go_into_a_dataframe(params, read, column):
    table = pd.DataFrame(sweep(lambda x, p: x - read(p), [0.0], params, names=["level"]))
    assert table[column].tolist() == [2, 4] and table["success"].tolist() == [True, True]
    np.testing.assert_allclose(table["level"], [3, 7])


def test_a_name_that_is_taken_gets_an_underscore():
    (row,) = sweep(lambda x, p: x - p["status"], [0.0], [{"status": 5}], names=["x"])
    assert (row.status, row.status_, round(row.x_, 6), row.x.shape) == (Status.SOLVED, 5, 5, (1,))


def test_bounds_arguments_and_the_jacobian_follow_p():
    result = sweep(
        lambda x, p, a, *, b: a * x - b,
        [0.0],
        [1, 2, 4],
        lambda p: (0, p),
        args=(2,),
        kwargs={"b": 6},
        jac=lambda x, p, a, *, b: [[a]],
    )
    np.testing.assert_allclose(result.x.ravel(), [1, 2, 3])
    assert result.active_mask.ravel().tolist() == [1, 1, 0]


def test_failed_and_raising_scenarios_are_recorded():
    def fun(x, p):
        if p == 3:
            raise KeyError("no data")
        return x**2 - p

    result = sweep(
        fun, [1.0], [3, 4, -1, 9, 2], lambda p: (0, -1) if p == 2 else None, options={"maxiter": 50}
    )
    assert result.success.tolist() == [False, True, False, True, False]
    assert "KeyError" in result[0].message and "in fun" in result[0].error and np.isnan(result.x[0, 0])
    assert result[2].error is None and result[2].residual >= 1
    assert "crossed" in result[4].message
    assert (result.status == Status.ERROR).tolist() == [True, False, False, False, True]
    assert pickle.loads(pickle.dumps(result)).status.tolist() == result.status.tolist()


def test_a_mistake_in_every_scenario_is_not_silent():
    with pytest.warns(OptimizeWarning, match="(?s)every scenario.*TypeError"):
        assert not sweep(lambda x: x, [1.0], [1, 2]).success.any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"params": {"tax": [1, 2]}}, "one value of p for each"),
        ({"params": 3}, "one value of p for each"),
        ({"workers": 0}, "workers must be positive"),
        ({"workers": "all"}, "workers must be an integer"),
        ({"workers": lambda function, items: []}, "one value for each item"),
        ({"workers": 2, "kwargs": {"lock": threading.Lock()}}, "must be picklable"),
        ({"method": "proxy"}, "did you mean 'proxi'"),
        ({"options": {"maxitr": 3}}, "did you mean 'maxiter'"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"x0": [np.nan]}, "x0 must be finite"),
    ],
)
def test_bad_input_is_raised(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sweep(**{"fun": root, "x0": [1.0], "params": [1, 2], **change})


def test_the_progress_bar_is_drawn_only_when_asked(capsys):
    sweep(root, [1.0], [1, 4])
    assert capsys.readouterr() == ("", "")
    sweep(root, [1.0], [1, 4, -1], progress=True, options={"maxiter": 20})
    assert "3/3, 1 failed" in capsys.readouterr().err.split("\r")[-1]


def test_the_model_for_these_tests_depends_on_its_starts(serial):
    assert np.abs(sweep(many_roots, START, PARAMS, warm_start=False).x - serial.x).max() > 0.1


def test_processes_give_the_serial_answer(serial):
    assert_same(sweep(lambda x, p: many_roots(x, p), START, PARAMS, workers=3), serial)


def test_executors_and_maps_give_the_serial_answer(serial):
    def backwards(function, items):
        return [function(item) for item in items[::-1]][::-1]

    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, SPAWN) as processes:
        for workers in (threads, threads.map, backwards, processes):
            assert_same(sweep(many_roots, START, PARAMS, workers=workers), serial)


def test_scenarios_that_share_a_task_keep_their_places():
    with ThreadPoolExecutor(2) as threads:
        result = sweep(lambda x, p: x - p, [0.0], range(601), workers=threads)
    np.testing.assert_allclose(result.x.ravel(), range(601), atol=1e-8)


def test_a_crashed_process_is_recorded_and_the_rest_go_on():
    result = sweep(crashing, [0.0], [5, 1, 2, 3], workers=2, warm_start=False)
    assert result.success.tolist() == [False, True, True, True]
    assert "BrokenProcessPool" in result[0].message


def test_a_scenario_whose_worker_fails_is_an_error():
    class Failing(ThreadPoolExecutor):
        def submit(self, *task, **keywords):
            return super().submit(lambda: {}["worker"])

    with Failing(1) as pool, pytest.warns(OptimizeWarning, match="every scenario"):
        result = sweep(lambda x, p: x - p, [0.0], [1, 2], workers=pool)
    assert (result.status == Status.ERROR).all() and "its worker failed" in result[0].message


def test_an_interrupt_keeps_what_has_finished():
    seen = set()

    def fun(x, p):
        seen.add(p)
        if len(seen) == 8:
            raise KeyboardInterrupt
        return x - p

    with pytest.warns(OptimizeWarning, match="after 7 of 20"):
        result = sweep(fun, [0.0], range(20))
    assert result.success.sum() == 7 and (result.status[~result.success] == Status.INTERRUPTED).all()
    np.testing.assert_allclose(result.x[result.success, 0], result.success.nonzero()[0], atol=1e-8)


INTERRUPTED = """
import signal, sys
from mcpsolvers import sweep
from support.scenarios import held
signal.signal(signal.SIGINT, signal.default_int_handler)
result = sweep(held, [0.1, 0.2], range(16), args=(sys.argv[1], 1), workers=2)
print(*result.success.nonzero()[0])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_at_a_terminal_ends_the_workers_and_keeps_the_results(tmp_path):
    child = subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, str(tmp_path)],
        cwd=Path(scenarios.__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        wait_for(tmp_path / "holder")
    finally:
        os.killpg(child.pid, signal.SIGINT)
    out, err = child.communicate(timeout=60)
    finished = set(map(int, out.split()))
    assert child.returncode == 0 and "interrupted" in err and "Traceback" not in err
    assert finished >= set(range(0, 16, 2)) and 1 not in finished


def test_a_result_that_the_executor_loses_is_computed_again(serial):
    class Lossy(ThreadPoolExecutor):
        submitted = 0

        def submit(self, function, task):
            self.submitted += 1
            return super().submit({}.__getitem__ if self.submitted == 2 else function, task)

    with Lossy(1) as executor:
        assert_same(sweep(many_roots, START, PARAMS, workers=executor), serial)


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_answer(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        before = set(client.run(os.getpid).values())
        running = thread.submit(sweep, held, START, PARAMS, args=(str(tmp_path), PARAMS[21]), workers=client)
        wait_for(tmp_path / "holder")
        holder = int((tmp_path / "holder").read_text())
        assert holder in before and not running.done()
        os.kill(holder, signal.SIGTERM)
        assert_same(running.result(timeout=100), serial)
        for workers in (client.get_executor(), client.map):
            assert_same(sweep(many_roots, START, PARAMS, workers=workers), serial)


def test_a_refused_point_is_no_success_and_does_not_displace_a_solution():
    # The first scenario ends at 40, where the second one's F has faded to nothing.
    def fun(x, p):
        return x - 40 if p == 0 else (x**2 - 2) * np.exp(-(x**2) / 8) if p == 1 else -np.exp(-x)

    result = sweep(fun, [1.0], [0, 1, 2], (0, None), "proxi", options={"maxiter": 5000})
    assert result.success.tolist() == [True, True, False]
    assert result.x[:2, 0] == pytest.approx([40, np.sqrt(2)])
