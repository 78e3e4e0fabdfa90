"""`root_nonsmooth`."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.sparse import diags_array

from mcpsolvers import Status, root_nonsmooth


def absolute(x, A, b):
    return A @ x - np.abs(x) - b


def smoothed(x, mu, A, b):
    assert mu > 0
    return A @ x - np.sqrt(x * x + mu * mu) - b


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from(["newton", "fixed-point"]))
def test_absolute_value_equations_with_a_planted_root(seed, n, name):
    random = np.random.default_rng(seed)
    B, root = random.normal(size=(n, n)), random.integers(-2, 3, n)
    A = B @ B.T + 1.5 * np.eye(n)
    start, b = 5 * random.normal(size=n), absolute(root, A, 0)
    result = root_nonsmooth(absolute, start, smoothed, args=(A, b), options={"map": name})
    assert result.success
    assert result.x == pytest.approx(root, abs=1e-6)


def test_from_a_kink_that_is_a_local_minimum_of_the_residual():
    def fun(x, mu=0.0):
        return x + 2 * np.hypot(x - 3, mu) - 2 * np.hypot(x - 2, mu)

    result = root_nonsmooth(fun, [3.0], fun)
    assert result.x == pytest.approx([-2])


@pytest.mark.parametrize("derivatives", ["exact", "grouped", "cs"])
def test_sparse_equations_and_counts(derivatives):
    n, calls = 400, []
    A = diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    root = np.sin(np.arange(n))

    def counted(function):
        return lambda *args, **kwargs: calls.append(1) or function(*args, **kwargs)

    keywords = {
        "exact": {
            "jac": lambda x, A, b: A - diags_array(np.sign(x)),
            "smoother_jac": lambda x, mu, A, b: A - diags_array(x / np.hypot(x, mu)),
        },
        "grouped": {"jac_sparsity": A},
        "cs": {"jac_sparsity": A, "smoother_jac": "cs"},
    }[derivatives]
    data = {"A": A, "b": absolute(root, A, 0)}
    result = root_nonsmooth(counted(absolute), np.zeros(n), counted(smoothed), kwargs=data, **keywords)
    assert result.x == pytest.approx(root, abs=1e-7)
    assert result.nfev == len(calls) < n


def test_a_root_of_the_smoother_alone_is_no_success():
    result = root_nonsmooth(lambda x: np.abs(x) + 1, [2.0], lambda x, mu: x - 1)
    assert not result.success
    assert result.residual >= 1


def test_an_undefined_smoother_shortens_the_step():
    result = root_nonsmooth(
        lambda x: np.log(x) + np.abs(x - 2), [9.0], lambda x, mu: np.log(x) + np.hypot(x - 2, mu)
    )
    assert np.log(result.x) + np.abs(result.x - 2) == pytest.approx([0], abs=1e-8)


def test_a_callback_can_stop_it():
    def stop(x):
        raise StopIteration

    result = root_nonsmooth(absolute, [9.0], smoothed, args=(np.array([[3.0]]), 1), callback=stop)
    assert (result.status, result.nit) == (Status.CALLBACK, 1)


@pytest.mark.parametrize(
    ("smoother", "keywords", "error", "message"),
    [
        (None, {}, TypeError, "smoother must be callable"),
        (lambda x, mu: [1, 2], {}, ValueError, "smoother returned 2 values for 1 variables"),
        (lambda x, mu: None, {}, ValueError, "smoother returned None"),
        (np.hypot, {"smoother_jac": "exact"}, ValueError, "smoother_jac must be"),
        (np.hypot, {"options": {"scaling": "rows"}}, ValueError, "scaling does not apply"),
        (np.hypot, {"options": {"mapp": "newton"}}, ValueError, "did you mean 'map'"),
    ],
)
def test_bad_input_is_named(smoother, keywords, error, message):
    with pytest.raises(error, match=message):
        root_nonsmooth(np.abs, [1.0], smoother, **keywords)
