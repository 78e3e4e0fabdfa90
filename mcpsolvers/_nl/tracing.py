"""Turn a Problem whose F is Python code into a .nl model, by calling F on recording objects."""

from __future__ import annotations

from typing import Any

import numpy as np

import nlio

from .._core.inputs import label
from .._core.jacobian import is_operator
from .._core.problem import Problem
from .._linalg.pattern import entry_rows
from .terms import Term, TermArray, TraceError, elements, matrix_rows, node_of

# The start, and points ever further from it, at which the recording is compared with F.
_TRIAL_POINTS = 4


def traced_model(problem: Problem) -> nlio.Model:
    """The model of `problem`, with its variables in the same order. Raises ValueError if there is none."""
    n = len(problem.x0)
    partners = np.arange(n) if problem.equations is None else np.where(problem.equations, -1, np.arange(n))
    model, _, row_order = nlio.build(
        _expressions(problem),
        x0=problem.x0,
        lower=problem.bounds[0],
        upper=problem.bounds[1],
        partners=partners,
        variable_names=problem.names,
        row_names=problem.row_names,
        keep_variable_order=True,
    )
    _compare(problem, model, np.argsort(row_order))
    return model


def _expressions(problem: Problem) -> list[Any]:
    variables = [("x", j) for j in range(len(problem.x0))]
    if problem._matrix is not None and not is_operator(problem._matrix):
        constants = np.ravel(problem.fun(np.zeros(len(variables)))).tolist()
        return [
            ("+", *parts) for parts in zip(matrix_rows(problem._matrix, variables), constants, strict=True)
        ]
    failures: list[Exception] = []
    for opaque in (False, True):
        x: Any = TermArray(np.array([Term(variable) for variable in variables], dtype=object), opaque)
        try:
            rows = [node_of(row) for row in elements(problem.fun(x)).ravel()]
        except Exception as error:  # whatever F does with a stand-in, the cause is the same to the user
            failures.append(error.__cause__ if isinstance(error.__cause__, TraceError) else error)
            continue
        if len(rows) != len(variables):
            raise ValueError(f"F has {len(rows)} entries for {len(variables)} variables")
        return rows
    cause = next((error for error in failures if isinstance(error, TraceError)), failures[0])
    reason = cause if isinstance(cause, TraceError) else f"it raised {type(cause).__name__}: {cause}"
    raise ValueError(
        f"F cannot be traced, so it cannot be written to a .nl file: {reason}. "
        "Only arithmetic, matrix products and NumPy's elementary functions of x can be recorded."
    ) from cause


def _compare(problem: Problem, model: nlio.Model, rows: Any) -> None:
    """Refuse a trace that is not F, as when F looks at the type of x or has a state of its own."""
    random = np.random.default_rng(0)
    start = np.clip(problem.x0, *problem.bounds)
    for spread in np.linspace(0, 1, _TRIAL_POINTS):
        x = np.clip(start + spread * (1 + np.abs(start)) * random.uniform(-1, 1, start.size), *problem.bounds)
        try:
            with np.errstate(all="ignore"):
                wanted = np.ravel(problem.fun(x.copy()))
        except (ArithmeticError, ValueError):
            continue
        found = model.evaluate(x)[rows]
        defined = np.isfinite(wanted) & np.isfinite(found)
        # Terms may cancel, so the rounding error is measured against their size, not the sum's.
        slopes = np.nan_to_num(model.jacobian_values(x), posinf=0.0, neginf=0.0) * x[model.indices]
        sizes = np.bincount(entry_rows(model.indptr), np.abs(slopes), start.size)[rows]
        errors = np.abs(np.where(defined, found, 0) - np.where(defined, wanted, 0))
        for i in np.flatnonzero(errors > 1e-6 * (1 + sizes + np.abs(np.where(defined, wanted, 0))))[:1]:
            raise ValueError(
                f"F cannot be traced faithfully: at a trial point {label(problem.row_names, int(i), 'F')} is "
                f"{wanted[i]:.9g}, but the recorded expression gives {found[i]:.9g}."
            )
