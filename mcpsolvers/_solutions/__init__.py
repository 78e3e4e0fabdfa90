"""`find_solutions`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.prepared import check_tolerance
from .._core.options import build_options
from .._core.result import with_warnings
from .._model.problem import Problem
from .._reporting.names import counted, emit
from .budget import Ending, SearchOptions
from .result import Solutions
from .search import Search


def find_solutions(
    problem: Problem,
    *,
    limit: int | None = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
) -> Solutions:
    """Find the distinct solutions of a problem.

    A small linear problem, such as a bimatrix game, is enumerated. Any other is solved as by `solve`, and
    then again from seeded starts by a Newton method that the known solutions repel. Every solution passes the
    same test as an answer of `solve`. Ctrl-C ends the search and returns what it has.

    Parameters
    ----------
    problem : Problem
        Its start also tells the search the size of each variable.
    limit : int, optional
        Stop at this many solutions.
    tol : float, optional
        As for `root_mcp`.
    options : dict, optional
        ``time_limit``: seconds for the whole search. ``seed``: of the starts. ``starts``: how many in a row
        must find nothing new before the search ends. ``patterns``: the size of the largest enumeration.
        ``linear``: your word that `fun` is ``M @ x + q``. The options that every method takes, such as
        ``equations``, go to each solve.
    verbose : {0, 1, 2}, optional
        Print nothing; progress, each new solution and the final table; or also every start.

    Returns
    -------
    Solutions
        A list of results as from `solve`, each with the further field ``isolated``: False for a point that
        stands for a continuum. Its attribute ``x`` has a row for each, ``complete`` says whether it was
        proved that there is no other solution, and ``message`` why the search ended. It prints as a table of
        the variables in which the solutions differ.

    Raises
    ------
    TypeError
        If `problem` is not a `Problem`.
    ValueError
        If an argument or option is out of range, or ``linear`` is set for an F that is not.

    See Also
    --------
    mcpsolvers_pyomo.find_solutions : The same for a Pyomo model.

    References
    ----------
    P. E. Farrell, M. Croci and T. M. Surowiec, "Deflation for semismooth equations", Optimization Methods and
    Software 35 (2020).

    Examples
    --------
    >>> from mcpsolvers import Problem
    >>> solutions = find_solutions(Problem(lambda x: (x - 1) * (x - 2), [0.5], (0, None)))
    >>> sorted(solutions.x.round(6).ravel().tolist()), solutions.complete
    ([0.0, 1.0, 2.0], False)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, such as Problem(fun, x0, bounds), not {type(problem).__name__}")
    if limit is not None and (
        isinstance(limit, bool) or not isinstance(limit, numbers.Integral) or limit < 1
    ):
        raise ValueError(f"limit must be None or a positive integer, not {limit!r}")
    check_tolerance(tol)
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    settings = build_options(SearchOptions, options)
    with np.errstate(all="ignore"):
        search = Search(problem, limit or math.inf, tol, settings, verbose)
        ending = search.run()
    results = [OptimizeResult(entry.outcome._asdict(), isolated=entry.isolated) for entry in search.found]
    warnings = [f"solution {k}: {text}" for k, result in enumerate(results) for text in result.warnings]
    solutions = Solutions(
        results,
        search.units,
        complete=ending is Ending.PROVED,
        message=with_warnings(_message(search, ending), warnings),
        warnings=warnings,
        nfev=search.nfev,
        names=problem.names,
    )
    if verbose:
        emit(solutions.to_text())
    return solutions


def _message(search: Search, ending: Ending) -> str:
    if not search.found:
        if ending is Ending.PROVED:
            return "Enumeration proves that there is no solution."
        message = f"Found no solution. {ending.value.replace('be others', 'be one')}"
        return f"{message} From the given start: {search.first_failure}" if search.first_failure else message
    message = f"Found {counted(len(search.found), 'solution')}"
    if continua := sum(entry.isolated is False for entry in search.found):
        message += f", of which {continua} {'is' if continua == 1 else 'are'} not isolated but in a continuum"
    return f"{message}. {ending.value}"
