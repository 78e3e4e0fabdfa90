"""`read_nl` and `write_nl`."""

from __future__ import annotations

import os

import numpy as np

import nlio
from nlio._evaluate import compile_now

from .._api.compiled import prepare_tape
from .._kernel import load_kernel
from .._model.problem import Problem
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
        slack variable, after the file's own, and so does each surplus equation, which must hold at the
        answer. ``notices`` tells of these, and of an ignored objective.

    Raises
    ------
    ValueError
        If the file is malformed (`nlio.NLError`), or the model is not square or has integer variables.

    See Also
    --------
    write_nl, solve
    """
    model = nlio.read(path)
    if load_kernel() is None:  # every solve will need the evaluators in Python
        compile_now(model._evaluator)
    problem = file_problem(model)
    prepare_tape(problem)
    return problem


def write_nl(problem: Problem, path: str | os.PathLike[str], *, binary: bool = False) -> None:
    """Write a problem to an AMPL .nl file, for any solver that reads one.

    Parameters
    ----------
    problem : Problem
        One from `read_nl` is written as it was read, with its present `x0` and `bounds`. For any
        other, F is called on objects that record its arithmetic, so it must be built from operators,
        matrix products and NumPy's elementary functions, with `numpy.where` in place of an ``if``.
    path : str or path-like
        The .nl file. Names, if the problem has any, go to .row and .col files beside it.
    binary : bool
        Write the binary form of the format.

    Raises
    ------
    ValueError
        If F cannot be traced. The message says why, and nothing is written.

    See Also
    --------
    read_nl
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a Problem, not {type(problem).__name__}; a Pyomo model has mcpsolvers_pyomo.write_nl"
        )
    if isinstance(problem, ModelProblem):
        model = problem.current_model()
    else:
        from .tracing import traced_model

        model = traced_model(problem)
    nlio.write(model, path, binary)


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
    suspect = rows[flags + finite == 0]
    if suspect.size:
        suspect = suspect[model.indptr[suspect + 1] - model.indptr[suspect] == 1]
        entries = model.indptr[suspect]
        suspect = suspect[
            model.constant_entries[entries] & (model.indices[entries] != model.partners[suspect])
        ]
    if suspect.size:
        problem.notices += (
            f"The partners of {listed(problem.labels.rows, suspect)} have no bounds. If Pyomo's mpec.nl "
            "wrote this file, a two-sided condition was mistranslated; use mcpsolvers_pyomo.write_nl.",
        )
    return problem
