"""`read_nl` and `write_nl`."""

from __future__ import annotations

import os

import numpy as np

import nlio

from .._core.problem import Problem
from .names import labels_of, listed
from .square import ModelProblem


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """Read a complementarity problem from an AMPL .nl file.

    Parameters
    ----------
    path : str or path-like
        A text or binary .nl file. Names come from the .row and .col files beside it, if there are any.

    Returns
    -------
    Problem
        For `solve`, with an exact sparse Jacobian. The variables are in the file's order, and F[i] is
        the row paired with variable i. An equation without a stated partner is matched to a leftover
        variable, and must hold even if that is at a bound. Each inequality without a partner adds one
        slack variable, after the file's own. ``notices`` tells of these, and of an ignored objective.

    Raises
    ------
    ValueError
        If the file is malformed (`nlio.NLError`), or the model is not square or has integer variables.

    See Also
    --------
    write_nl, solve
    """
    return file_problem(nlio.read(path))


def file_problem(model: nlio.Model) -> ModelProblem:
    """The problem in a model from another program, with notices about flags that betray a bad export."""
    problem = ModelProblem(model, labels_of(model))
    rows = np.flatnonzero(model.partners >= 0)
    partners, flags = model.partners[rows], model.partner_flags[rows]
    finite = (model.lower[partners] > -np.inf) + 2 * (model.upper[partners] < np.inf)
    contradicted = rows[(flags != finite) & (model.lower[partners] != model.upper[partners])]
    if contradicted.size:
        problem.notices += (
            f"The file describes the partners of {listed(problem.labels.rows, contradicted)} as having other "
            "bounds than they have; the variables' own bounds are used.",
        )
    # A lone variable against a free one is what Pyomo's mpec.nl makes of a range on an expression.
    suspect = rows[(flags == 0) & (finite == 0) & (np.diff(model.indptr)[rows] == 1)]
    entries = model.indptr[suspect]
    suspect = suspect[model.constant_entries[entries] & (model.indices[entries] != model.partners[suspect])]
    if suspect.size:
        problem.notices += (
            f"The partners of {listed(problem.labels.rows, suspect)} have no bounds. If Pyomo's mpec.nl wrote "
            "this file, a two-sided condition was mistranslated; use mcpsolvers_pyomo.write_nl instead.",
        )
    return problem
