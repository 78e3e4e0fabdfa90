"""The ways in which a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """Why a solve ended. The codes mean the same for every method; the first two are successes."""

    SOLVED = 0
    """The residual is within the tolerance."""
    ACCEPTABLE = 1
    """No `tol` was given, and the residual is within 1e-6 but not within 1e-8, or at the rounding of F."""
    ITERATION_LIMIT = 2
    """`maxiter`, or a limit of the method's own, was reached."""
    TIME_LIMIT = 3
    """`time_limit` was reached."""
    STALLED = 4
    """No step made progress, as at a local minimum of the merit function."""
    SINGULAR = 5
    """A linear system that the method depends on had no solution."""
    DOMAIN_ERROR = 6
    """F could not be evaluated at the start or near it."""
    INFEASIBLE = 7
    """A checked certificate shows that there is no solution."""
    RAY = 8
    """Pivoting ended on an unbounded ray, which alone proves nothing."""
    DIVERGED = 9
    """The iterates, or the homotopy curve, went to infinity."""
    CURVE_LOST = 10
    """The homotopy tracker could not stay on its curve."""
    CALLBACK = 11
    """The callback raised StopIteration."""
    INTERRUPTED = 12
    """Ctrl-C, where finished work is kept. `root_mcp` and `solve` raise KeyboardInterrupt instead."""
    ERROR = 13
    """In a sweep, the scenario raised an exception, or its worker was lost."""
    SUSPECT = 14
    """The residual is within the tolerance, but the point is no solution, as where F only tends to zero."""
    APPEARS_INFEASIBLE = 15
    """Some rows contradict each other at every point tried. Samples of F are no proof."""


class Finished(BaseException):
    """Unwinds a whole solve. Not an Exception, so that no method's own handler can swallow it."""

    def __init__(self, status: Status) -> None:
        self.status = status
