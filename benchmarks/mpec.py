"""`solve_mpec` with 20 leader variables over about 10,000, beside derivative-free searches.

    python benchmarks/mpec.py [--size 10000] [--family obstacle] [--seed 0] [--no-jac] [--search]

The time is given in cold solves at the start. With --search, Powell's method and COBYQA (where SciPy has it)
then minimise the same objective over warm solves, until they are within 1e-5 of its whole decrease or have
used the budget.
"""

import argparse
import contextlib
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import optimize, sparse

from mcpsolvers import Problem, Solver, root_mcp, solve_mpec

LEADERS = 20
ACCURACY = 1e-5


class Mpec(NamedTuple):
    objective: Any
    p0: Any
    fun: Any
    x0: Any
    bounds: Any
    p_bounds: Any
    jac: Any


def membrane(size, random, stiffening):
    """Twenty loads press a membrane onto a floor, and are to give it a shape that they cannot quite reach."""
    side = round(size**0.5)
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) * (side + 1) ** 2
    laplacian = sparse.csr_array(sparse.kronsum(line, line))
    east, north = (axis.ravel() for axis in np.meshgrid(*2 * [np.linspace(0, 1, side + 2)[1:-1]]))
    centres = np.array([(i / 6, j / 5) for i in range(1, 6) for j in range(1, 5)])
    loads = 50 * np.exp(
        -((east[:, None] - centres[:, 0]) ** 2 + (north[:, None] - centres[:, 1]) ** 2) / 0.01
    )
    phase = random.uniform(0, 6)
    target = 0.2 * np.sin(np.pi * east) * np.sin(np.pi * north) * np.sin(6 * east + 3 * north + phase)

    def fun(x, p):
        return laplacian @ x + stiffening * x**3 + 5 - loads @ p

    def jac(x, p):
        return laplacian + sparse.diags(3 * stiffening * x**2) if stiffening else laplacian

    def objective(x, p):
        return np.mean((x - target) ** 2) + 1e-4 * p @ p

    return Mpec(objective, np.full(LEADERS, 0.3), fun, np.zeros(side**2), (0, np.inf), (-2, 2), jac)


def markets(size, random):
    """Cournot firms with capacities in linked markets. Twenty regional taxes trade revenue against output."""
    firms = 9
    count = size // (firms + 1)
    costs, capacities = random.uniform(10, 60, (count, firms)).ravel(), random.uniform(3, 20, count * firms)
    intercepts, region = random.uniform(80, 140, count), np.arange(count * firms) * LEADERS // (count * firms)
    totals = sparse.kron(sparse.identity(count), np.ones((1, firms)))
    trade = sparse.diags([-0.3, 1.6, -0.3], [-1, 0, 1], shape=(count, count))
    linear = sparse.csr_array(sparse.bmat([[sparse.identity(count * firms), -totals.T], [totals, trade]]))
    is_output = np.arange(linear.shape[0]) < count * firms

    def fun(x, p):
        return linear @ x + 0.05 * is_output * x**2 + np.concatenate([costs + p[region], -intercepts])

    def jac(x, p):
        return linear + sparse.diags(0.1 * is_output * x)

    def objective(x, p):
        return -((p[region] + 10) @ x[is_output]) / count

    upper = np.concatenate([capacities, np.full(count, np.inf)])
    return Mpec(objective, np.full(LEADERS, 5.0), fun, np.ones(len(upper)), (0, upper), (0, 100), jac)


FAMILIES = {
    "obstacle": lambda size, random: membrane(size, random, 0.0),
    "stiffening": lambda size, random: membrane(size, random, 500.0),
    "markets": markets,
}


def derivative_free(mpec, method, goal, budget):
    """The solves used, and the least objective found."""
    solver = Solver(Problem(mpec.fun, mpec.x0, mpec.bounds, args=(mpec.p0,), jac=mpec.jac))
    values = []

    def objective(p):
        values.append(mpec.objective(solver.solve(args=(p,)).x, p))
        if values[-1] <= goal or len(values) >= budget:
            raise StopIteration
        return values[-1]

    options = {"Powell": {"xtol": 1e-4, "ftol": 1e-12}, "COBYQA": {"final_tr_radius": 1e-9}}[method]
    with contextlib.suppress(StopIteration):
        optimize.minimize(
            objective, mpec.p0, method=method, bounds=[mpec.p_bounds] * LEADERS, options=options
        )
    return len(values), min(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--family", choices=FAMILIES, action="append")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-jac", action="store_true")
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--budget", type=int, default=3000, help="solves for each derivative-free search")
    parser.add_argument("--verbose", type=int, default=0)
    given = parser.parse_args()
    for name in given.family or FAMILIES:
        mpec = FAMILIES[name](given.size, np.random.default_rng(given.seed))
        jac, times = None if given.no_jac else mpec.jac, []
        for _ in range(3):
            began = process_time()
            cold = root_mcp(mpec.fun, mpec.x0, mpec.bounds, args=(mpec.p0,), jac=jac)
            times.append(process_time() - began)
        began, path = process_time(), []
        result = solve_mpec(
            *mpec[:5], p_bounds=mpec.p_bounds, jac=jac, callback=path.append, verbose=given.verbose
        )
        seconds, cold_seconds = process_time() - began, np.median(times)
        decrease = mpec.objective(cold.x, mpec.p0) - result.fun
        goal = result.fun + ACCURACY * decrease
        near = next((point.nsolves for point in path if point.fun <= goal), result.nsolves)
        print(
            f"{name}: {result.status.name}, objective {result.fun:.10g}, {result.nsolves} solves ({near} to "
            f"{ACCURACY:g}), {seconds:.2f} s = "
            f"{seconds / cold_seconds:.0f} cold solves of {cold_seconds:.3f} s"
        )
        methods = ["Powell", "COBYQA"] if np.lib.NumpyVersion(scipy.__version__) >= "1.14.0" else ["Powell"]
        for method in methods if given.search else ():
            solves, least = derivative_free(mpec, method, goal, given.budget)
            print(
                f"  {method}: {solves} solves, short by {(least - result.fun) / decrease:.1e} of the decrease"
            )


if __name__ == "__main__":
    main()
