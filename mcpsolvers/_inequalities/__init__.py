"""Linear and convex inequalities, solved by minimising a smoothed violation."""

from .front import solve_inequalities

__all__ = ["solve_inequalities"]
