"""The three forms of callback."""

from functools import partial

import numpy as np
import pytest

from mcpsolvers import Status, available_methods, root_mcp
from support.small_models import assert_known_solution, cubic


def run(callback, method="auto"):
    return root_mcp(cubic, [30, 30, 30], (0, None), method, callback=callback)


@pytest.mark.parametrize("method", available_methods())
def test_it_is_called_once_an_iteration_with_a_point_of_the_box_and_its_f(method):
    seen = []
    result = run(lambda x, f: seen.append((x, f)), method)
    assert_known_solution(result)
    assert len(seen) == result.nit > 0
    for x, f in seen:
        assert x.min() >= 0
        assert np.array_equal(f, cubic(x))


class Keeper(list):
    def __call__(self, x):
        self.append(x)


def test_callbacks_that_take_the_point_alone():
    logs = [[] for _ in range(4)] + [Keeper()]
    callbacks = [
        logs[0].append,
        lambda xk: logs[1].append(xk),
        lambda x, log=logs[2]: log.append(x),
        partial(lambda log, x: log.append(x), logs[3]),
        logs[4],
    ]
    for callback, log in zip(callbacks, logs, strict=True):
        result = run(callback)
        assert np.shape(log) == (result.nit, 3)
        np.testing.assert_allclose(log[-1], result.x, atol=1e-7)


def test_callbacks_that_take_the_pair():
    seen = []
    for callback in (lambda *both: seen.append(both), lambda x, f=None: seen.append((x, f))):
        seen.clear()
        run(callback)
        assert np.array_equal(seen[0][1], cubic(seen[0][0]))


def test_callbacks_that_take_the_intermediate_result():
    seen = []
    for callback in (
        lambda intermediate_result: seen.append(intermediate_result),
        lambda *, intermediate_result: seen.append(intermediate_result),
        partial(lambda intermediate_result, log: log.append(intermediate_result), log=seen),
    ):
        seen.clear()
        result = run(callback)
        assert [state.nit for state in seen] == list(range(1, result.nit + 1))
        for state in seen:
            assert state.residual == np.abs(np.minimum(state.x, cubic(state.x))).max()
            assert 0 < state.nfev <= result.nfev


@pytest.mark.parametrize("method", available_methods())
def test_stop_iteration_gives_the_best_point_so_far(method):
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = run(stop, method)
    assert (result.success, result.status, result.nit) == (False, Status.CALLBACK, 2)
    assert "callback" in result.message
    assert result.residual == np.abs(np.minimum(result.x, cubic(result.x))).max() <= 30


def test_stopping_at_a_solution_is_still_a_success():
    def stop(x, f):
        if np.abs(np.minimum(x, f)).max() < 1e-8:
            raise StopIteration

    assert_known_solution(run(stop))


def test_a_callback_cannot_disturb_the_solve():
    def meddle(x, f):
        x[:] = f[:] = np.nan
        return True

    plain, meddled = run(None), run(meddle)
    assert np.array_equal(plain.x, meddled.x)
    assert plain.nit == meddled.nit


def test_an_error_in_the_callback_propagates_even_if_arithmetic():
    with pytest.raises(ZeroDivisionError):
        run(lambda x: 1 / 0)


@pytest.mark.parametrize("callback", [3, lambda: None, lambda x, f, nit: None])
def test_an_unusable_callback_is_refused_at_once(callback):
    with pytest.raises(TypeError, match="callback must"):
        root_mcp(lambda x: x, [0.0], callback=callback)
