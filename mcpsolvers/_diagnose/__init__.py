"""`diagnose`: the faults of a model that show without solving it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from .._linalg.conversion import as_array, is_operator
from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem, is_domain_error
from .._model.problem import Problem
from .._model.system import defined_start
from .._reporting.failure import evaluate, stated_causes, why_undefined
from .._reporting.findings import ERROR, NOTE, WARNING, Diagnosis, Finding, finding
from .._reporting.names import Names
from .._reporting.pairs import Pairs
from .._reporting.table import point_of, system_of
from .derivatives import wrong_derivatives
from .lines import Lines
from .numeraire import missing_numeraire
from .samples import Samples
from .signs import reversed_signs
from .singularity import TooCostly, singularities


def diagnose(problem: Problem, x: Any = None) -> Diagnosis:
    """Look for faults in a problem without solving it.

    It finds rows that cannot be evaluated, constant rows, unused variables, reversed signs, bad scaling,
    structural and numerical singularity, a missing numeraire, and a Jacobian that disagrees with finite
    differences. F is evaluated at `x` and at some other points, all within the bounds.

    Parameters
    ----------
    problem : Problem
        Its names label the variables and rows.
    x : array_like or result, optional
        The point to examine, or the result of a solve. By default, the problem's start.

    Returns
    -------
    Diagnosis
        It prints as text, and shows as HTML in a notebook. ``ok`` is true if there is no error or warning.
        Each of its ``findings`` has a ``kind``, a ``severity`` ("error", "warning" or "note"), a
        ``message``, and the indices of the ``rows`` and ``variables`` involved.

    Examples
    --------
    >>> problem = Problem(lambda x: [x[0] + x[1] - 1, 2 * x[0] + 2 * x[1] - 2], [0, 0])
    >>> [(found.kind, found.rows) for found in diagnose(problem).findings]
    [('singular', (0, 1))]
    """
    user = system_of(problem)
    given = user.x0 if x is None else point_of(user, x)
    point = user.project(given)
    findings = [finding("notice", NOTE, notice) for notice in problem.notices]
    if len(outside := (point != given).nonzero()[0]):
        text = f"Outside the bounds, and moved onto them as in a solve: {Names(problem).variables(outside)}."
        findings.append(finding("outside", NOTE, text, None, outside))
    evaluation = evaluate(user, point)
    with np.errstate(all="ignore"):
        start = defined_start(user, point)
        if len(rows := (~np.isfinite(evaluation.f)).nonzero()[0]):
            text = f"F cannot be evaluated at this point. {why_undefined(user, point, evaluation)} " + (
                "No point tried near it is better. Check the data, the bounds and the start."
                if start is None
                else "A solve moves to a point nearby, where the other checks were made."
            )
            known = None if evaluation.exception else rows
            findings.append(finding("undefined", ERROR if start is None else WARNING, text, known))
        if start is not None and user.n:
            findings.extend(_checks(Samples(user, *start)))
        pairs = Pairs(user, *(start or (point, evaluation.f)))
    return Diagnosis(findings, pairs, "the start" if x is None else "the given point")


def _checks(sampled: Samples) -> Iterator[Finding]:
    if not sampled.affordable:
        text = "The Jacobian was not checked: it is dense, and at this size that needs jac."
        yield finding("skipped", NOTE, text)
        return
    if sampled.here.matrix is None:
        yield _undefined_jacobian(sampled)
    wrong = list(wrong_derivatives(sampled))
    yield from wrong
    if not sampled.samples:
        if sampled.here.matrix is not None:
            text = "Rows, columns and rank were not checked: the Jacobian is a large operator."
            yield finding("skipped", NOTE, text)
        return
    lines = Lines(sampled)
    yield from lines.empty()
    if wrong:
        # The rest would describe the mistake, not the model.
        return
    yield from reversed_signs(sampled)
    yield from lines.flat()
    yield from lines.scaling()
    try:
        yield from singularities(sampled, lines, missing_numeraire)
    except TooCostly:
        text = "The numerical rank was not checked: factoring this Jacobian would take too long."
        yield finding("skipped", NOTE, text)


def _undefined_jacobian(sampled: Samples) -> Finding:
    rows, cause = _undefined_rows(sampled.user, sampled.here.x)
    nearby = any(sample.matrix is not None for sample in sampled.others)
    parts = (
        "The Jacobian does not exist at this point"
        + (f", in {sampled.names.rows(rows)}." if len(rows) else "."),
        stated_causes(sampled.user, sampled.here.x) or cause,
        "A solve uses the one just beside it." if nearby else "Nor does it at the other points tried.",
    )
    return finding("undefined_jacobian", NOTE if nearby else ERROR, " ".join(filter(None, parts)), rows)


def _undefined_rows(user: UserSystem, x: Vector) -> tuple[Vector, str]:
    """The rows of the user's Jacobian that are not finite, or else the exception that it raises."""
    jac, none = user.problem.jac, np.zeros(0, dtype=int)
    try:
        array = None if isinstance(jac, str) else as_array(jac(x.copy()), (user.n, user.n), "the Jacobian")
    except (ArithmeticError, ValueError) as error:
        if not is_domain_error(error):
            raise
        return none, f"jac raised {type(error).__name__}: {error}."
    if array is None or is_operator(array):
        return none, ""
    listed = coo_array(array)
    return np.unique(listed.row[~np.isfinite(listed.data)]), ""
