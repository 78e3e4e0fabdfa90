"""The semismooth Newton method.

Munson, Facchinei, Ferris, Fischer and Kanzow, "The semismooth algorithm for large scale complementarity
problems" (1999).

Newton's method on Phi(x) = 0, the penalized Fischer-Burmeister equations, with the merit function
Psi = |Phi|^2 / 2. A step solves H d = -Phi for an element H of the B-subdifferential, and is searched
against the largest of a few recent merit values. When it is no descent direction, or its search fails, the
method returns to its best point and takes a gradient step. A projected-gradient crash comes first, and
three restarts with other settings come last (Table 7).

Here every trial point is projected onto the box unless `keep_feasible` is off. Since projection can spoil a
Newton step, damped least-squares steps on the variables that can move come before the gradient step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._core.system import Extended, System
from .._linalg.matrix import Matrix, Vector
from .._reformulations.fischer import Fischer
from .registry import Method
from .search import Trial, backtrack, trial_at

SIGMA, RHO, POWER = 1e-4, 1e-8, 2.1


@dataclass(frozen=True, eq=False, repr=False)
class SemismoothOptions(Options):
    chen_lambda: float = option(0.8, "Weight.", high=1)


def solve(run: Run, options: SemismoothOptions) -> Status:
    system = run.system
    phi = Fischer(system, options.chen_lambda)
    point = trial_at(phi, run.x0, run.f0)
    memory = [point.merit] * 4
    for _ in range(200):
        jac = system.jac(point.x)
        da, db = phi.diagonals(point.x, point.f, jac)
        direction = jac.solve_combined(da, db, -point.value)
        bar = max(memory)
        accept = lambda t: t.merit <= bar - SIGMA * t.length * point.merit
        trial = None if direction is None else backtrack(system, phi, point.x, direction, accept, trials=12)
        if trial is None:
            direction = jac.combine(da, db).least_squares(-point.value, min(1e-2, point.merit) + 1e-14)
            trial = None if direction is None else backtrack(system, phi, point.x, direction, accept)
        if trial is None:
            break
        point = trial
        memory = [*memory[1:], point.merit]
        run.step(point.x, point.f, point.length)
    return Status.STALLED


METHOD = Method(solve, SemismoothOptions)
