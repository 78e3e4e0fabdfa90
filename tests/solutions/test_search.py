"""Deflation and seeded starts find the known solutions of nonlinear problems, each once."""

import tracemalloc

import numpy as np
import pytest
from pytest import approx

from mcpsolvers import Problem, find_solutions, problems, read_nl

BRIEF = {"starts": 40}


def rows(found):
    return np.array(sorted(found.x.tolist(), key=lambda x: np.round(x, 6).tolist()))


@pytest.mark.parametrize("start", [1, 4, 8])
def test_both_solutions_of_kojima_shindo(start):
    found = find_solutions(problems.kojshin(start), options=BRIEF)
    assert rows(found) == approx(np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]]), abs=1e-9)
    assert all(result.success and result.isolated for result in found)
    assert not found.complete


@pytest.mark.parametrize("name", ["kehoe_1", "kehoe_zero"])
def test_the_three_equilibria_of_kehoe(corpus, name):
    problem = read_nl(corpus / "nl" / f"{name}.nl")
    found = find_solutions(problem)
    assert rows(found)[:, 0] == approx([0.908641, 1, 1.568164], abs=1e-5)
    assert max(np.abs(problem.fun(x)).max() for x in found.x) < 1e-8


def test_the_share_found_among_plain_callables(benchmark_module):
    benchmark = benchmark_module("share_found")
    known, found, false, repeated = sum(benchmark.measure(family, [9]) for family in benchmark.FAMILIES)
    assert known > 30
    assert found >= 0.97 * known
    assert (false, repeated) == (0, 0)


def test_the_score_notices_false_and_repeated_points(benchmark_module):
    score = benchmark_module("known_solutions").score
    assert score(np.array([[0.0], [1], [2]]), np.array([[1.0], [1 + 1e-9], [1.5]])) == (1, 1, 1)


@pytest.mark.parametrize(("unit", "row"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1e-6, 1e5)])
def test_units_change_nothing(unit, row):
    def fun(x):
        y = x / [unit, 1]
        return np.array([row * (y[0] - 1) * (y[0] - 2), y[1] - y[0] ** 2 - 1])

    found = find_solutions(Problem(fun, [0, 0], (0, None)), options=BRIEF)
    assert rows(found)[:, 1] == approx([1, 2, 5])
    assert np.sort(found.x[:, 0]) / unit == approx([0, 1, 2])


@pytest.mark.parametrize(
    ("fun", "roots", "accuracy"),
    [
        (lambda x: (x - 1) * (x - 1.00001), [1, 1.00001], 1e-9),
        (lambda x: (x - 1e6) * (x - 1e6 - 1), [1e6, 1e6 + 1], 1e-3),
        (lambda x: (x - 1) ** 2 * (x - 3), [1, 3], 1e-6),
        (lambda x: (x**3 - 3 * x**2 + 3 * x - 1) * (x + 2), [-2, 1], 1e-3),
        (lambda x: x**3, [0], 1e-6),
        (lambda x: (x - 1) * (x - 2) + 1e-9 * np.sin(1e13 * x), [1, 2], 1e-7),
    ],
    ids=["close", "close and far out", "double", "triple", "triple at zero", "noisy"],
)
def test_close_roots_are_two_and_a_multiple_root_is_one(fun, roots, accuracy):
    found = find_solutions(Problem(fun, [0.5]), options=BRIEF)
    assert rows(found).ravel() == approx(roots, abs=accuracy)
    assert all(result.isolated for result in found)


@pytest.mark.parametrize(
    ("fun", "isolated"),
    [
        (lambda x: (x @ x - 1) * np.array([1, 2]), [False]),
        (lambda x: (x @ x - 1) * (x @ x - 1.2) * np.array([1, 2]), [False, False]),
        (lambda x: (x @ x - 1) * (x - [3, 0]), [False, True]),
        (lambda x: (x[0] * x[1] - 1) * np.array([1, 2]), [False, False]),
        (lambda x: x[0] * x[1] * np.array([1, 2]), [False]),
    ],
    ids=["circle", "two circles", "circle and point", "hyperbola", "cross"],
)
def test_a_continuum_is_reported_once(fun, isolated):
    found = find_solutions(Problem(fun, [0.3, 0.2]), options=BRIEF)
    assert sorted(result.isolated for result in found) == isolated
    assert max(np.abs(fun(x)).max() for x in found.x) < 1e-8
    assert "not isolated" in found.message


@pytest.mark.parametrize("sign", [1, -1])
def test_a_solution_of_another_order_of_magnitude(sign):
    roots = sign * np.array([1e-3, 1, 1e4])
    found = find_solutions(Problem(lambda x: np.prod(x - roots, keepdims=True), [1.5]), options=BRIEF)
    assert rows(found).ravel() == approx(np.sort(roots))


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_triple_root_whose_differences_are_noise_is_found_with_any_seed(seed):
    problem = Problem(lambda x: (x**3 - 3 * x**2 + 3 * x - 1) * (x + 2), [0.5])
    assert rows(find_solutions(problem, options={"starts": 10, "seed": seed})).ravel() == approx(
        [-2, 1], abs=1e-3
    )


def test_rays_that_meet_only_where_prices_collapse_stay_apart():
    def fun(p):
        ratio = p[0] / p[1]
        excess = (ratio - 0.5) * (ratio - 1) * (ratio - 2) / (1 + ratio**3)
        return np.array([excess, -ratio * excess])

    found = find_solutions(Problem(fun, [1.0, 3.0], (0, None)), options=BRIEF)
    assert np.sort(found.x[:, 0] / found.x[:, 1]) == approx([0.5, 1, 2])


def test_prices_without_a_numeraire_are_one_ray():
    found = find_solutions(problems.mathiesen(), options=BRIEF)
    assert [result.isolated for result in found] == [False]
    assert found.x[0, :3] / found.x[0, 1] == approx([3, 1, 2])


@pytest.mark.parametrize("tail", [lambda x: np.exp(-(x**2)), lambda x: 1 - np.tanh(x**2)])
def test_a_function_that_fades_away_adds_no_solution(tail):
    found = find_solutions(Problem(lambda x: (x - 1) * tail(x), [0.5]), options=BRIEF)
    assert found.x.ravel() == approx([1])


def test_equations_hold_at_a_bound_too():
    problem = Problem(lambda x: (x - 1) * (x - 2), [0.5], (0, None), equations=[True])
    assert rows(find_solutions(problem, options=BRIEF)).ravel() == approx([1, 2])


def test_f_is_evaluated_only_inside_the_box():
    seen = []

    def fun(x):
        seen.append(x[0])
        return np.log(x) - x / 4

    found = find_solutions(Problem(fun, [1.0], (0, 8)), options=BRIEF)
    assert rows(found).ravel() == approx([1.4296118247])
    assert min(seen) >= 0 and max(seen) <= 8
    assert found.nfev == len(seen)


def test_both_branches_of_bratu_without_a_dense_matrix():
    problem = problems.bratu(40, upper=np.inf)
    find_solutions(problems.bratu(12), limit=1)  # SciPy's modules load outside the measurement.
    tracemalloc.start()
    found = find_solutions(problem, limit=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 2 and np.ptp(found.x.max(axis=1)) > 1
    assert max(np.abs(problem.fun(x)).max() for x in found.x) < 1e-8
    assert peak < 0.5 * 8 * problem.x0.size**2
