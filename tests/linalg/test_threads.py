"""Limits on threads hold where they should, and leave nothing changed."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest

from mcpsolvers import problems, solve
from mcpsolvers._linalg import threads
from mcpsolvers._linalg.backends import installed


@pytest.fixture
def blas(monkeypatch):
    """The history of the thread count of a stand-in library."""
    counts = [8]
    limits = [threads.ThreadLimit(lambda: counts[-1], counts.append)]
    monkeypatch.setattr(threads, "_blas_limits", lambda: limits)
    return counts


def test_only_the_users_code_and_large_operations_get_threads(blas):
    with threads.one_blas_thread(1000):
        assert blas[-1] == 1
        assert threads.with_blas_threads(lambda: blas[-1])() == 8
        with threads.threads_for(1e6):
            assert blas[-1] == 1
        with threads.threads_for(1e12):
            assert blas[-1] == 8
        assert blas[-1] == 1
    assert blas[-1] == 8


def test_a_worker_has_one_thread_for_everything(blas):
    with threads.single_threaded(), threads.one_blas_thread(1000):
        assert threads.with_blas_threads(lambda: blas[-1])() == 1
        assert threads.factorizer_threads() == 1
    assert blas == [8, 1, 8]


def test_the_count_is_put_back_after_an_error_in_the_users_code(blas):
    with pytest.raises(ZeroDivisionError), threads.one_blas_thread(1000):
        threads.with_blas_threads(lambda: 1 / 0)()
    assert blas[-1] == 8


def test_solves_side_by_side_put_the_count_back_once(blas):
    barrier = Barrier(4)

    def work(_):
        with threads.one_blas_thread(1000):
            barrier.wait(30)
            return blas[-1]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == [1] * 4
    assert blas == [8, 1, 8]


def test_threads_that_look_for_the_blas_at_once_get_the_same_limits():
    assert threads._blas_limits.__wrapped__() == threads._blas_limits.__wrapped__()


def test_the_installed_blas_is_found():
    pytest.importorskip("threadpoolctl")
    script = """
import scipy.linalg, threadpoolctl
from mcpsolvers._linalg.threads import one_blas_thread
counts = lambda: {pool["num_threads"] for pool in threadpoolctl.threadpool_info()
                  if pool["internal_api"] in ("openblas", "mkl")}
threadpoolctl.threadpool_limits(2)
before = counts()
with one_blas_thread(1000):
    assert counts() <= {1}
assert counts() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def solve_with_the_extra(_):
    return solve(problems.obstacle(45), method="interior", options={"factorizer": "fast"}).x


@pytest.mark.skipif(
    not installed("rslab") or sys.platform != "linux", reason="needs the extra fast, and a safe fork"
)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_forked_after_the_extra_has_started_its_threads_still_solves(monkeypatch):
    monkeypatch.setitem(os.environ, "RAYON_NUM_THREADS", "2")
    expected = solve_with_the_extra(None)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        (x,) = pool.map_async(solve_with_the_extra, [None]).get(60)
    np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.skipif(
    not hasattr(installed("rslab"), "set_threads"), reason="needs the extra fast, with rslab 2"
)
def test_the_pool_of_rslab_is_limited_during_a_solve_and_put_back(monkeypatch):
    rslab, counts = installed("rslab"), []
    before = rslab.threads()
    monkeypatch.setitem(os.environ, "RAYON_NUM_THREADS", "1")
    options = {"factorizer": "fast"}
    solve(
        problems.obstacle(45),
        method="interior",
        options=options,
        callback=lambda x: counts.append(rslab.threads()),
    )
    assert counts[-1] == 1 and rslab.threads() == before
