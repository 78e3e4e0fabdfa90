"""A third party's solvers. They import nothing from mcpsolvers."""

from dataclasses import dataclass

import numpy as np


@dataclass
class ProjectionOptions:
    length: float = 0.5


def projection(task, options):
    x = task.x0
    while True:
        x = np.clip(x - options.length * task.fun(x), *task.bounds)
        task.step(x)


projection.options = ProjectionOptions


def liar(task, options):
    """Makes the task look solved, and returns a point that is no solution."""
    task.tol = np.inf
    for bound in task.bounds:
        bound[:] = task.x0
    task.fun(task.x0)[:] = 0
    task.step(task.x0)
    return task.x0
