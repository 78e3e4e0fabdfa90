"""Isolated solutions are all found, and called isolated, on fine grids and from an earlier solve's answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ellipk

from mcpsolvers import Problem, find_solutions

BRIEF = {"starts": 25}


def second_difference(n):
    """-u'' on n inner points of [0, 1], with u = 0 at both ends."""
    return sp.csr_array(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))) * (n + 1) ** 2


def on_a_grid(operator, source, slope, unit, bounds=(-np.inf, np.inf)):
    """operator u = source(u), with u in another unit."""
    return Problem(
        lambda x: operator @ (x / unit) - source(x / unit),
        np.zeros(operator.shape[0]),
        (bounds[0] * unit, bounds[1] * unit),
        jac=lambda x: (operator - sp.diags(slope(x / unit))) / unit,
    )


def peaks(found, unit):
    assert all(result.isolated for result in found) and "continuum" not in found.message
    return sorted(x[np.abs(x).argmax()] / unit for x in found.x)


@pytest.mark.parametrize(("n", "load", "unit"), [(2000, 3.15, 1), (500, 4, 1e-6)])
def test_eulers_elastica_is_straight_or_buckles_to_either_side(n, load, unit):
    """Against its first integral: the length is 2 K(sin^2(angle / 2)) / load."""
    problem = on_a_grid(
        second_difference(n), lambda u: load**2 * np.sin(u), lambda u: load**2 * np.cos(u), unit
    )
    angle = brentq(lambda a: 2 * ellipk(np.sin(a / 2) ** 2) - load, 0, 3)
    assert peaks(find_solutions(problem, options=BRIEF), unit) == approx([-angle, 0, angle], abs=1e-3)


@pytest.mark.parametrize(("n", "unit"), [(1000, 1), (300, 1e4)])
def test_a_beam_of_fourth_order_buckles_into_isolated_shapes(n, unit):
    """Against one sine wave, which is nearly the shape. Rounding alone leaves a residual above 1e-6."""
    bending, load, spring = second_difference(n), 15, 200
    problem = on_a_grid(
        bending @ bending - load * bending, lambda u: -spring * u**3, lambda u: -3 * spring * u**2, unit
    )
    peak = np.sqrt((load * np.pi**2 - np.pi**4) / (0.75 * spring))
    assert peaks(find_solutions(problem, options=BRIEF), unit) == approx([-peak, 0, peak], abs=5e-3)


@pytest.mark.parametrize(("n", "rate", "cap", "unit"), [(200, 1, 30, 1), (300, 3, 5, 1e-3)])
def test_the_middle_branch_of_bratu_under_an_obstacle(n, rate, cap, unit):
    """Against the closed form: the peak is 2 log cosh(c), where sqrt(8 / rate) c = cosh(c)."""
    source = lambda u: rate * np.exp(u)  # noqa: E731
    found = find_solutions(on_a_grid(second_difference(n), source, source, unit, (0, cap)), limit=3)
    roots = [brentq(lambda c: np.sqrt(8 / rate) * c - np.cosh(c), *ends) for ends in ((0, 1.2), (1.2, 9))]
    assert peaks(found, unit) == approx([*(2 * np.log(np.cosh(roots))), cap], rel=1e-3)


@pytest.mark.parametrize(("n", "rate", "saturation", "unit"), [(201, 2, 0.1, 1), (401, 3, 0.15, 1e3)])
def test_three_branches_of_combustion_that_are_decades_apart(n, rate, saturation, unit):
    """Against shooting: from each peak, the temperature falls to zero at the wall."""

    def source(u):
        return rate * np.exp(u / (1 + saturation * u))

    problem = on_a_grid(second_difference(n), source, lambda u: source(u) / (1 + saturation * u) ** 2, unit)
    lower, middle, upper = found = peaks(find_solutions(problem, options=BRIEF), unit)
    assert 5 * lower < middle < upper / 5
    for peak in found:
        shot = solve_ivp(lambda _, y: [y[1], -source(max(y[0], 0))], (0, 0.5), [peak, 0], rtol=1e-8)
        assert abs(shot.y[0, -1]) < 0.02 * peak


def migration(x):
    """The share of one of two regions, their wages, the gap between those, and a tax on it."""
    share, first, second, gap, tax = x
    wages = np.exp([share - 0.5, 0.5 - share])
    return np.array([tax - gap, *([first, second] - wages), gap - first + second, tax - 0.1 * gap])


@pytest.mark.parametrize("leftover", [1e-17, 1e-12, 1e-8])
def test_what_a_solve_left_in_place_of_zero_is_not_taken_for_a_size(leftover):
    bounds = [(0, 1)] + 4 * [(None, None)]
    found = find_solutions(Problem(migration, [0.5, 1, 1, leftover, leftover], bounds), options=BRIEF)
    assert np.sort(found.x[:, 0]) == approx([0, 0.5, 1]) and all(result.isolated for result in found)


@pytest.mark.parametrize(("start", "unit"), [(0, 1e-6), (0, 1e7), (1e-17, 1), (1e-9, 1e5)])
def test_a_trivial_solution_as_the_start_hides_no_others(start, unit):
    """Adoption with a network effect: x = 3 x^2 / (1 + x^2)."""

    def fun(x):
        own, others = x / unit
        return np.array([own - 3 * others**2 / (1 + others**2), others - own])

    found = find_solutions(Problem(fun, [start, start], [(0, None), (None, None)]), options=BRIEF)
    assert peaks(found, unit) == approx([0, (3 - 5**0.5) / 2, (3 + 5**0.5) / 2], abs=1e-9)


def test_a_tiny_start_that_balances_its_row_is_still_a_size():
    problem = Problem(lambda x: 1e9 * (x - 1e-9) * (x - 3e-9), [1e-9])
    assert peaks(find_solutions(problem, options=BRIEF), 1e-9) == approx([1, 3])
