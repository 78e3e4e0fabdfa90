"""Solve a problem file with the default method, measured as the peers are: FILE SETTING SECONDS."""

import sys

from exchange import load, measure
from scipy.sparse.linalg import LinearOperator

from mcpsolvers import root_mcp, solve_lcp


def solve(p, setting):
    bounds = (p.lower, p.upper)
    if setting == "root_mcp":
        result = root_mcp(p.F, p.x0, bounds, jac=p.J)
    else:
        matrix = LinearOperator(p.M.shape, p.M.dot, dtype=float) if setting == "operator" else p.M
        result = solve_lcp(matrix, p.q, bounds, x0=p.x0)
    return result.x, result.nit


if __name__ == "__main__":
    path, setting, limit = sys.argv[1:]
    problem = load(path)
    measure(problem, lambda: solve(problem, setting), float(limit))
