"""Checks of a Problem that use no solver."""

import numpy as np


def dense(matrix):
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def residual(problem, x):
    """The natural residual, or infinity outside the box."""
    lower, upper = problem.bounds
    inside = np.all((lower <= x) & (x <= upper))
    return np.abs(np.clip(problem.fun(x), x - upper, x - lower)).max() if inside else np.inf


def assert_exact_jacobian(problem, seed=0):
    """Compare with central differences at a random point whose entries are positive."""
    x = np.random.default_rng(seed).uniform(0.5, 1.5, problem.x0.size)
    differences = np.array([problem.fun(x + h) - problem.fun(x - h) for h in 1e-5 * np.eye(x.size)]).T / 2e-5
    scale = np.abs(differences).max(axis=1, keepdims=True) + 1e-3 * np.abs(problem.fun(x))[:, None] + 1e-12
    np.testing.assert_allclose(dense(problem.jac(x)) / scale, differences / scale, rtol=0, atol=1e-6)
