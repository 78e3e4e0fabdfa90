"""Small linear problems are enumerated, and `complete` is set only on a proof."""

import numpy as np
import pytest
from pytest import approx

from mcpsolvers import Problem, find_solutions, problems, read_nl, write_nl
from mcpsolvers._model.problem import linear_problem
from support.solution_sets import degenerate_lcp, set_of, solution_sets


def game(first, second):
    zeros = np.zeros_like(first)
    return linear_problem(np.block([[zeros, first], [second.T, zeros]]), -np.ones(2 * len(first)))


def test_battle_of_the_sexes(tmp_path):
    write_nl(problems.bimatrix(), tmp_path / "game.nl")
    for problem in (problems.bimatrix(), read_nl(tmp_path / "game.nl")):
        found = find_solutions(problem)
        assert found.complete
        expected = sorted(x.tolist() for x in problems.solutions("bimatrix"))
        assert np.array(sorted(found.x.tolist())) == approx(np.array(expected))


@pytest.mark.parametrize("n", [3, 6])
def test_a_coordination_game_has_an_equilibrium_on_every_support(n):
    found = find_solutions(game(2 - np.eye(n), 2 - np.eye(n)))
    assert found.complete
    assert len(found) == len({tuple(x > 1e-9) for x in found.x}) == 2**n - 1


@pytest.mark.parametrize("family", ["lcp", "box_lcp", "bimatrix"])
def test_seeded_problems_in_any_units(benchmark_module, family):
    known = benchmark_module("known_solutions")
    for seed in range(10):
        random = np.random.default_rng(seed)
        plain = getattr(known, family)(random)
        case, factors = known.in_other_units(plain, random, decades=4)
        found = find_solutions(Problem(case.fun, case.x0, (case.lower, case.upper)), options={"linear": True})
        assert known.score(plain.solutions, found.x / factors) == (len(plain.solutions), 0, 0)
        assert found.complete


def check_against_exact_arithmetic(seed, options):
    random = np.random.default_rng(seed)
    M, q = degenerate_lcp(random)
    sets = solution_sets(M, q)
    columns, rows = 10 ** (seed % 2 * random.uniform(-4, 4, (2, len(q))))
    found = find_solutions(linear_problem(rows[:, None] * M / columns, rows * q), options=options)
    reported = sorted((set_of(sets, M, q, result.x / columns), result.isolated) for result in found)
    assert reported == [(k, single) for k, (_, single) in enumerate(sets)]
    return found.complete, all(single for _, single in sets)


def test_degenerate_problems_against_exact_arithmetic():
    answers = {check_against_exact_arithmetic(seed, {}) for seed in range(60)}
    assert answers == {(True, True), (False, False)}


@pytest.mark.parametrize("seed", range(6))
def test_the_search_alone_agrees_but_proves_nothing(seed):
    complete, _ = check_against_exact_arithmetic(seed, {"patterns": 0, "starts": 60})
    assert not complete


def test_the_shipments_of_a_degenerate_linear_program_are_one_continuum():
    found = find_solutions(problems.dantzig())
    assert [result.isolated for result in found] == [False]
    assert not found.complete and "every other solution belongs" in found.message


def test_no_solution_can_be_proved():
    found = find_solutions(linear_problem([[-1.0]], [-1.0]))
    assert found.complete and found.x.shape == (0, 1)
    assert "no solution" in str(found)


def test_fixed_free_and_widely_bounded_variables():
    bounds = [0, 2, -np.inf], [1e15, 2, np.inf]
    found = find_solutions(linear_problem([[-1, 0, 0], [1, 1, 1], [0, 1, 1]], [1, 5, 1], bounds))
    assert found.complete
    assert sorted(found.x.tolist()) == [[0, 2, -3], [1, 2, -3], [1e15, 2, -3]]


def test_a_solution_that_rounding_hides_is_not_disproved():
    # The only solution has x[0] of about 1e16.
    problem = linear_problem(np.eye(5) - 1e4 * np.eye(5, k=1), -np.ones(5), x0=1)
    found = find_solutions(problem, options={"starts": 1, "maxiter": 20})
    assert len(found) == 1 or not found.complete


def test_a_solution_that_misses_the_tolerance_voids_the_proof():
    random = np.random.default_rng(0)
    problem = linear_problem(random.normal(size=(12, 12)), random.normal(size=12), (None, None))
    found = find_solutions(problem, tol=1e-30, options={"starts": 1, "maxiter": 20})
    assert (len(found), found.complete) == (0, False)


def test_a_callable_that_looks_linear_is_no_proof():
    def fun(x):
        # Two further solutions hide in a dent that no probe is likely to meet.
        return x - 1 - 100 * np.maximum(0, 1 - 1e3 * np.abs(x - 7))

    found = find_solutions(Problem(fun, [0.0], (0, None)))
    assert 1 in found.x and not found.complete
    assert "option linear" in found.message


def test_a_false_promise_of_linearity_is_an_error():
    with pytest.raises(ValueError, match="linear is set, but"):
        find_solutions(problems.kojshin(), options={"linear": True})


def test_too_many_patterns_are_searched_instead():
    found = find_solutions(problems.bimatrix(), options={"patterns": 15, "starts": 40})
    assert (len(found), found.complete) == (3, False)
    assert "option patterns" in found.message
