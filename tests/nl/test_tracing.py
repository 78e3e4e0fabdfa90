"""`write_nl` of a problem whose F is Python code."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import sparse, special

from mcpsolvers import Problem, problems, read_nl, solve, write_nl

M = np.array([[2.0, 0, 1], [0, 3, 0], [1, 0, 4]])
POINTS = np.array([[0.3, 1.7, 0.9], [2.0, 0.4, 1.2]])


def filled(x):
    f = np.zeros_like(x)
    f[0] = x[1] ** 2
    f[1:] = x[:-1] - 1
    f[2] += x.sum()
    f *= 2
    return f


def unpacked(x):
    a, b, c = np.asarray(x)
    total = 0
    for term in (a, b * c, 2**c):
        total += term
    return [total, 7, np.exp(np.array([a, b])).sum()]


FUNCTIONS = {
    "list": lambda x: [x[2] - 1, x[2] ** 2 - 1.01, 3 / x[2] + x[0]],
    "elementary": lambda x: np.exp(-x) * np.sqrt(x) + np.log1p(x) - np.arctan2(x, 2) + np.square(np.cos(x)),
    "dense": lambda x: M @ x + x @ M + M.dot(x) + np.dot(x, x) - [1, 2, 3],
    "sparse": lambda x: sparse.csr_array(M) @ np.sin(x) - x @ sparse.csc_matrix(M) + 1,
    "kinks": lambda x: (
        np.maximum(x, 1) + abs(x - 1) + np.clip(x, 0.5, 1.5) + x.max() - np.min(x) * np.sign(x - 1)
    ),
    "where": lambda x: np.where((x > 1) & (x < 1.9), np.log(x), x - 1),
    "shapes": lambda x: np.concatenate([np.diff(x), [np.outer(x, x).reshape(-1)[5]]]) * np.prod(x) / x.mean(),
    "stacked": lambda x: np.r_[x[0] * x[1], x[1:]] + np.hstack([x[:2], x[0]])[::-1] + np.roll(x, 1),
    "scalars": lambda x: np.where(x > 1, [x[0], x[1], 1], x[2]) + np.stack([x[1], x[0], x[0]]) + np.sum(x[0]),
    "filled": filled,
    "unpacked": unpacked,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_file_computes_what_the_function_does(tmp_path, name):
    fun = FUNCTIONS[name]
    write_nl(Problem(fun, [1, 2, 3], (0.1, [np.inf, 5, 6])), tmp_path / "f.nl")
    copy = read_nl(tmp_path / "f.nl")
    assert (copy.x0.tolist(), copy.bounds[1].tolist()) == ([1, 2, 3], [np.inf, 5, 6])
    for x in POINTS:
        assert copy.fun(x) == approx(fun(x))


@pytest.mark.parametrize("binary", [False, True])
def test_the_asl_computes_it_too(tmp_path, asl, binary):
    for fun in FUNCTIONS.values():
        write_nl(Problem(fun, [1, 2, 3], (0.1, np.inf)), tmp_path / "f.nl", binary=binary)
        found = asl.evaluate(tmp_path / "f.nl", POINTS)
        for x, bodies in zip(POINTS, found.bodies, strict=True):
            assert bodies == approx(np.array(fun(x))[found.partners])


def test_names_arguments_and_equations_carry_over(tmp_path):
    problem = Problem(
        lambda x, shift: x + shift, [1, 1], (0, 9), args=(2,), names=["é", "b"], equations=[False, True]
    )
    write_nl(problem, tmp_path / "f.nl")
    copy = read_nl(tmp_path / "f.nl")
    assert (list(copy.names), copy.equations.tolist()) == (["é", "b"], [False, True])
    assert copy.fun(np.array([1.0, 2])) == approx([3, 4])


@pytest.mark.parametrize("make", [problems.obstacle, problems.bratu, problems.random_lcp])
def test_a_sparse_problem_keeps_its_solution(tmp_path, make):
    problem = make(8)
    write_nl(problem, tmp_path / "f.nl")
    assert solve(read_nl(tmp_path / "f.nl")).x == approx(solve(problem).x, abs=1e-6)


def into_floats(x):
    f = np.zeros(2)
    f[0] = x[0]
    return f


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: x if x[0] > 1 else -x, "branches on the value of x"),
        (lambda x: [max(x[0], 0), x[1]], "branches on the value of x"),
        (lambda x: [math.exp(x[0]), x[1]], "rather than math's"),
        (into_floats, "zeros_like"),
        (lambda x: x[x > 0], "selects entries"),
        (special.erf, "no counterpart of numpy.erf"),
        (lambda x: np.linalg.solve(np.eye(2), x), "cannot be traced"),
        (lambda x: x if isinstance(x, np.ndarray) else 2 * x, "faithfully"),
        (lambda x: x[:1], "1 entries for 2 variables"),
    ],
)
def test_what_cannot_be_traced_is_explained_and_nothing_is_written(tmp_path, fun, cause):
    with pytest.raises(ValueError, match=cause):
        write_nl(Problem(fun, [1, 2]), tmp_path / "f.nl")
    assert not list(tmp_path.iterdir())
