"""`Solver` and `LCPSolver`, which check and analyse a problem once and solve it many times."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._kernel import load_kernel
from .._linalg.conversion import is_operator
from .._model.problem import Problem, linear_problem
from .compiled import hand_over, progress_of, take_workspace
from .mcp import as_result, solve_quietly
from .prepared import Prepared


class Solver:
    """Solves one problem many times, as its arguments or bounds change.

    Each solve starts from the last solution. A solver serves one thread at a time.

    Parameters
    ----------
    problem : Problem
        It is not changed, and later assignments to it do not reach the solver.
    method, tol, options : optional
        As for `root_mcp`.

    See Also
    --------
    LCPSolver : For a linear F.

    Examples
    --------
    >>> solver = Solver(Problem(lambda x, c: x**2 - c, [1.0], (0, None), args=(4.0,)))
    >>> [round(float(solver.solve(args=(c,)).x[0]), 6) for c in (4.0, 9.0, -1.0)]
    [2.0, 3.0, 0.0]
    """

    def __init__(
        self,
        problem: Problem,
        method: str = "auto",
        *,
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"expected a Problem, not {type(problem).__name__}")
        self._solve = _solver_for(Prepared(method, tol, options))
        self._problem = problem._changed(x0=problem.x0, bounds=problem.bounds, resize=True)

    def solve(self, x0: Any = None, *, args: Any = None, bounds: Any = None) -> OptimizeResult:
        """Solve the problem.

        Parameters
        ----------
        x0 : array_like, optional
            The start. By default it is the last solution, or the problem's own start until there is one.
        args : tuple, optional
            New extra arguments of `fun` and `jac`. They hold for later solves too.
        bounds : optional
            New bounds, as for `root_mcp`. They hold for later solves too.

        Returns
        -------
        OptimizeResult
            As from `root_mcp`. Later solves do not change it.
        """
        problem = self._problem
        if args is not None or bounds is not None:
            problem = problem._changed(args=args, bounds=bounds)
        started = problem if x0 is None else problem._changed(x0=x0)
        self._problem = problem
        result = self._solve(started)
        if result["success"]:
            problem.x0 = result["x"].copy()
        return result


class LCPSolver:
    """Solves linear complementarity problems F(x) = M x + q of one size, as q and M change.

    Each solve starts from the last solution. A solver serves one thread at a time.

    Parameters
    ----------
    M : array_like, sparse array or LinearOperator, shape (n, n)
        The matrix. An array is copied.
    bounds, method, tol, options, names : optional
        As for `solve_lcp`.

    See Also
    --------
    Solver : For a nonlinear F.

    Examples
    --------
    >>> solver = LCPSolver([[2, 1], [1, 2]])
    >>> solver.solve([-4, 1]).x, solver.solve([-3, -3]).x
    (array([2., 0.]), array([1., 1.]))
    """

    def __init__(
        self,
        M: Any,
        bounds: Any = (0, np.inf),
        method: str = "auto",
        *,
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self._prepared = Prepared(method, tol, options)
        self._solve = _solver_for(self._prepared)
        n = 1 if np.ndim(M) == 0 and not is_operator(M) else np.shape(M)[0]
        self._problem = linear_problem(_own(M), np.zeros(n), bounds, names=names)
        self._start = self._problem.x0
        # The kernel's workspace, which keeps the matrix and its factors.
        self._workspace: Any = None
        # A matrix that the kernel has checked, and `_problem` has not yet got.
        self._newer_matrix: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_workspace": None, "_start": self._start.copy()}

    def solve(self, q: Any, *, M: Any = None, x0: Any = None) -> OptimizeResult:
        """Solve the problem with this q.

        Parameters
        ----------
        q : array_like, shape (n,)
            The constant term.
        M : array_like, sparse array or LinearOperator, optional
            A new matrix of the same size. It holds for later solves too.
        x0 : array_like, optional
            The start. By default it is the last solution, or zero until there is one.

        Returns
        -------
        OptimizeResult
            As from `root_mcp`. Later solves do not change it.
        """
        found = self._attempt(q, M, self._start if x0 is None else x0)
        if type(found) is OptimizeResult:
            if M is not None:
                self._newer_matrix = _own(M)
            self._start = self._workspace.latest_solution()
            return found
        if M is not None:
            self._workspace = None
        problem = self._problem._with_linear_data(q, self._newer_matrix if M is None else _own(M))
        problem.x0 = self._start.copy()
        started = problem if x0 is None else problem._changed(x0=x0)
        self._problem, self._newer_matrix = problem, None
        result = (
            self._solve(started) if found is None else as_result(hand_over(self._prepared, started, found))
        )
        if result.success:
            self._start = result.x.copy()
        return result

    def _attempt(self, q: Any, M: Any, x0: Any) -> Any:
        """The kernel's result or `Progress`. None without a kernel, or if the data need more checks."""
        # Until it is put back, so that an interruption cannot leave it with a matrix that is not ours.
        workspace, self._workspace = self._workspace, None
        if workspace is None:
            if self._prepared.kernel_options is None or (workspace := take_workspace(self._start)) is None:
                return None
            if not workspace.set_bounds(self._problem.bounds, None):
                return None
            if M is None:
                M = self._problem._matrix if self._newer_matrix is None else self._newer_matrix
        if not workspace.set_lcp(M, q, x0):
            return None
        found = workspace.solve(self._prepared.tol, self._prepared.kernel_options, OptimizeResult)
        self._workspace = workspace
        return found or progress_of(workspace)


def _solver_for(prepared: Prepared) -> Callable[[Problem], OptimizeResult]:
    if load_kernel() is not None:
        return partial(solve_quietly, prepared)
    from .warm import WarmSolver

    return WarmSolver(prepared).solve


def _own(M: Any) -> Any:
    """A copy, so that the caller may overwrite the matrix."""
    return M.copy() if type(M) is np.ndarray else M if is_operator(M) else copy.deepcopy(M)
