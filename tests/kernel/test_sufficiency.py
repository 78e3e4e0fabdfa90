"""The kernel accepts only what the Python test accepts, among solutions and spurious points alike."""

import numpy as np
import pytest

from mcpsolvers import Problem, read_nl, solve, write_nl
from mcpsolvers._acceptance.accept import AcceptanceTest, Rejection
from mcpsolvers._acceptance.collapse import find_collapse
from mcpsolvers._api.compiled import load_problem
from mcpsolvers._api.prepared import KernelOptions
from mcpsolvers._model.evaluator import Point, UserSystem, evaluated
from mcpsolvers._model.problem import linear_problem
from mcpsolvers._model.system import defined_start

# Each family gives a problem, and points whose residual is small for a good reason or a bad one.


def fading(rng):
    """No solution, but F is tiny and then zero far out."""
    size, rate = 10 ** rng.uniform(-3, 3, 2)
    shape = [lambda t: -np.exp(-t), lambda t: np.tanh(t) - 1, lambda t: -1 / (1 + t**4)][rng.integers(3)]
    problem = Problem(lambda x: [size * shape(rate * x[0]), x[1] - 1], [1 / rate, 0], (0, None))
    return problem, [[t / rate, 1] for t in (15, 30, 100, 700, 800, 1e4, 1e90)]


def flat_region(rng):
    """The same shape, but with a true edge beyond which F is zero."""
    edge, power = rng.uniform(1, 5), rng.integers(1, 4)
    problem = Problem(lambda x: [-(np.maximum(edge - x[0], 0) ** power), x[1] - 1], [0, 0], (0, None))
    return problem, [[edge * t, 1] for t in (1 - 1e-4, 1 - 1e-9, 1, 1.001, 2, 100)]


def collapsing_prices(rng):
    """An economy without a numeraire. With a leak of income it has no equilibrium."""
    leak, lowest = rng.choice([0, 0.1]), rng.choice([0, 1e-12, 1e-6, 1e-3])

    def fun(x):
        bread, wage, rent, output, income = x
        cost = np.sqrt(wage * rent)
        markets = output - income / bread, 2 - 0.5 * output * cost / wage, 0.5 - 0.5 * output * cost / rent
        return [*markets, cost - bread, income - (1 - leak) * (2 * wage + 0.5 * rent)]

    problem = Problem(fun, [1, 1, 1, 1, 2], ([lowest] * 3 + [0, None], None))
    points = [[2 * t, t, 4 * t, 2, 4 * t] for t in (1, 1e-3, 1e-7, 1e-10)]
    # With the wage on its bound, some labour is idle.
    points += [
        [t * (1 - leak) * lowest, lowest, t * t * (1 - leak) ** 2 * lowest, t * (1 - leak), 0] for t in [2]
    ]
    return problem, points


def contradictory_rows(rng):
    """x + y cannot have two values, but far out their difference is lost among the terms."""
    gap, unit = rng.choice([0, 1e-7, 1e-3, 1]), 10.0 ** rng.integers(-9, 3)
    problem = linear_problem(unit * np.ones((2, 2)), -unit * np.array([1, 1 + gap]), (None, None))
    return problem, [[t + 1, -t] for t in (0, 1, 1e4, 1e7, 1e10, 1e13, 1e17)]


def diverged(rng):
    """The same for a nonlinear F, whose root lies at infinity."""
    unit = 10.0 ** rng.integers(-9, 1)
    problem = Problem(
        lambda x: [unit * (x[0] - x[1] - 1), unit * (x[0] - x[1] - 1 - 1 / x[0])], [1, 1], (0.5, None)
    )
    return problem, [[t + 1, t] for t in 10.0 ** np.arange(1, 18, 2)]


def odd_units(rng):
    """A planted solution, often degenerate, in units from 1e-10 to 1e10, and points ever further from it."""
    n = rng.integers(1, 7)
    M = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6) + np.eye(n)
    kind, spread = rng.integers(4, size=n), rng.choice([0, 3, 10])
    root, slack = np.where(kind < 2, rng.uniform(0.5, 2, n), 0.0), 1.0 * (kind == 2)
    rows, columns = 10 ** rng.uniform(-spread, spread, (2, n))
    curvature = rng.choice([0, 1])

    def fun(x):
        y = x / columns
        return rows * (M @ (y - root) + curvature * (y**3 - root**3) + slack)

    problem = Problem(fun, columns * rng.choice([0, 1, 1e3]), (0, None), equations=kind == 3)
    errors = [10.0**-k * rng.normal(size=n) * (kind != 2) for k in (20, 16, 12, 8, 6, 4, 0)]
    return problem, [columns * (root + error) for error in [0, *errors]]


FAMILIES = [fading, flat_region, collapsing_prices, contradictory_rows, diverged, odd_units]


def python_accepts(problem, x, tol):
    target, acceptable = (1e-8, 1e-6) if tol is None else (tol, tol)
    user = UserSystem(problem)
    x0, f0 = defined_start(user, user.x0)
    if (point := evaluated(user, user.project(x))) is None or point.residual > acceptable:
        return None
    user.jac(point.x)
    test = AcceptanceTest(user, Point(x0, f0, user.error(x0, f0)), target, acceptable, False, lambda: None)
    found = test.check(point)
    if isinstance(found, Rejection) or found.warning or found.residual > acceptable:
        return False
    return find_collapse(user, point.x, point.f) is None


def kernel_accepts(kernel, problem, x, tol):
    workspace = kernel.Workspace(len(x))
    assert load_problem(workspace, problem)
    return workspace.accepts(x, tol)


def cases(family, seeds, folder):
    """Each problem as it is stated and as a .nl model, with its points and those that the solvers reach."""
    for seed in seeds:
        problem, points = family(np.random.default_rng(seed))
        reached = solve(problem, "semismooth", options={"verdict": "absolute", "maxiter": 15}).x
        forms = [problem]
        if seed % 2 and problem.equations is None:
            write_nl(problem, folder / "model.nl")
            forms.append(read_nl(folder / "model.nl"))
        for form in forms:
            for x in [*points, reached]:
                yield form, np.array(x, dtype=float), [None, 1e-6, 1e-3, 1e-11][seed % 4]


def compare(kernel, family, seeds, folder):
    """How many points the kernel accepted, and how many with a small residual the Python test rejected."""
    accepted = rejected = 0
    with np.errstate(all="ignore"):
        for problem, x, tol in cases(family, seeds, folder):
            in_kernel, in_python = kernel_accepts(kernel, problem, x, tol), python_accepts(problem, x, tol)
            assert in_python or not in_kernel, (problem.x0, x, tol)
            accepted, rejected = accepted + in_kernel, rejected + (in_python is False)
    return accepted, rejected


@pytest.mark.parametrize("family", FAMILIES)
def test_the_python_test_accepts_all_that_the_kernel_accepts(kernel, family, tmp_path):
    accepted, rejected = compare(kernel, family, range(16), tmp_path)
    assert rejected > 0
    assert accepted > 0 or family in (fading, diverged)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_accepts_what_the_kernel_returns(kernel, family):
    for seed in range(40):
        problem, _ = family(np.random.default_rng(seed))
        workspace = kernel.Workspace(len(problem.x0))
        assert load_problem(workspace, problem)
        with np.errstate(all="ignore"):
            result = workspace.solve(None, KernelOptions(), dict)
            assert result is None or python_accepts(problem, result["x"], None)
