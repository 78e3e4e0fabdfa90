"""Solve a dense LCP in a problem file with one of Siconos's solvers: FILE SETTING SECONDS."""

import sys

import numpy as np
import siconos.numerics as siconos
from exchange import TOLERANCE, load, measure

SOLVERS = {
    "lemke": siconos.SICONOS_LCP_LEMKE,
    "newton-min": siconos.SICONOS_LCP_NEWTONMIN,
    "newton-fb": siconos.SICONOS_LCP_NEWTON_FB_FBLSA,
    "newton-min-fb": siconos.SICONOS_LCP_NEWTON_MIN_FBLSA,
}


def solve(p, solver):
    options = siconos.SolverOptions(solver)
    options.iparam[siconos.SICONOS_IPARAM_MAX_ITER] = 100 * p.n
    options.dparam[siconos.SICONOS_DPARAM_TOL] = TOLERANCE / 10
    x, slack = p.x0.copy(), np.zeros(p.n)
    siconos.linearComplementarity_driver(siconos.LCP(p.M, p.q), x, slack, options)
    return x, options.iparam[siconos.SICONOS_IPARAM_ITER_DONE]


if __name__ == "__main__":
    path, setting, limit = sys.argv[1:]
    problem = load(path)
    measure(problem, lambda: solve(problem, SOLVERS[setting]), float(limit))
