"""Small models with known answers, and a check of an answer that shares no code with the solvers."""

import numpy as np

# With x >= 0, F = M x + Q is solved by SOLUTION alone, where F is (0, 5, 0). M is not symmetric.
M = np.array([[4.0, 1.0, 0.0], [-1.0, 3.0, 1.0], [0.0, 2.0, 5.0]])
Q = np.array([-4.0, 4.0, -10.0])
SOLUTION = np.array([1.0, 0.0, 2.0])


def affine(x):
    return M @ x + Q


def cubic(x):
    """A nonlinear F with the same solution."""
    return M @ x + Q + x**3 - SOLUTION**3


def cubic_jacobian(x):
    return M + np.diag(3 * x**2)


def assert_solves(result, fun, lower=0.0, upper=np.inf, tol=1e-7):
    assert result.success, result.message
    x = result.x
    assert np.all((lower <= x) & (x <= upper))
    f = np.asarray(fun(x.copy()), dtype=float).ravel()
    assert np.abs(x - np.clip(x - f, lower, upper)).max() <= tol


def assert_known_solution(result, tol=1e-7):
    assert result.success, result.message
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, SOLUTION, atol=tol, rtol=0)


class Recorded:
    """A function that remembers where it was called."""

    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(np.array(x))
        return self.fun(x)


def exchange(prices):
    """Excess supply when each of two Cobb-Douglas consumers owns one good. It clears at p1/p0 = 7/6."""
    shares = np.array([[0.3, 0.7], [0.6, 0.4]])
    return 1 - prices @ shares / prices


def unwrapped(text):
    """Text with its line breaks and alignment taken out."""
    return " ".join(str(text).split())
