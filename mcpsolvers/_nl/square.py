"""A Problem whose F and Jacobian are the rows of a .nl model, put in the order of their partners."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._linalg.sparse import Layout
from .._model.problem import ModelRows, PatternJacobian, Problem
from .._reporting.names import counted
from .names import Labels, LazyNames, listed
from .pairing import Pairing, held_at_start, pair_rows
from .refusal import has_objective

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from nlio import Model

    from .._linalg.matching import Indices

    Vector = NDArray[np.float64]

OBJECTIVE_NOTICE = "The objective is ignored: the model is solved as a complementarity problem."


class ModelProblem(Problem):
    """The square MCP that a model states.

    The first variables are the model's own, in its order. After them comes one slack for each side
    constraint or surplus equation, which has that row's bounds and must equal its body. `preferred` is as for
    `pair_rows`.
    """

    def __init__(self, model: Model, labels: Labels, preferred: Indices | None = None) -> None:
        self.model, self.labels = model, labels
        self.pairing = pairing = pair_rows(model, labels, preferred)
        sides, surplus = pairing.side_rows, pairing.surplus_rows
        if surplus.size:
            sides = np.concatenate([sides, np.sort(surplus[~np.isin(surplus, pairing.row_of)])])
        self.rows = rows = np.concatenate([pairing.row_of, sides])
        """The model's row behind each component of F; -1 where a fixed variable has none."""
        held = held_at_start(model, pairing.unused)
        x0, lower, upper = held.x0, held.lower, held.upper
        if sides.size:
            bodies = model.evaluate(np.clip(x0, lower, upper))[sides]
            slacks = np.where(np.isfinite(bodies), bodies, 0.0)
            x0 = np.concatenate([x0, np.clip(slacks, model.row_lower[sides], model.row_upper[sides])])
            lower = np.concatenate([lower, model.row_lower[sides]])
            upper = np.concatenate([upper, model.row_upper[sides]])
        equations = np.append(model.partners < 0, False)[rows]
        functions = _Rows(model, labels, rows)
        super().__init__(
            functions.values if functions.changes_values else model.evaluate,
            x0,
            (lower, upper),
            jac=functions.jacobian(),
            names=LazyNames(functions.variable_name, rows.size),
            row_names=LazyNames(functions.row_name, rows.size),
            equations=equations if equations.any() else None,
        )
        self.side_notice = _side_notice(labels, pairing.side_rows)
        self.notices = tuple(filter(None, [*_notices(model, labels, pairing), self.side_notice]))
        self.explain, self._recheck = functions.explain, functions.recheck
        self.jac.model_rows = ModelRows(self.fun, model, rows, functions.right_sides)

    @property
    def has_surplus(self) -> bool:
        """Whether the model has more equations than variables, the fixed ones included."""
        return self.rows.size > len(self.model.x0) + self.pairing.side_rows.size

    def inherit_analysis(self, earlier: ModelProblem | None) -> None:
        """Keep the analysis of the Jacobian's pattern for a later problem, and take over an earlier one's."""
        if self.jac.layout is not None:
            return
        known = None if earlier is None else earlier.jac
        if (
            known
            and np.array_equal(known.indptr, self.jac.indptr)
            and np.array_equal(known.indices, self.jac.indices)
        ):
            self.jac.layout = known.layout
        else:
            self.jac.layout = Layout.of_csr(self.jac.indptr, self.jac.indices)

    def current_model(self) -> Model:
        """The model with this problem's start and bounds, which the user may have changed."""
        model, n = self.model, len(self.model.x0)
        lower, upper = (side.copy() for side in self.bounds)
        unused = self.pairing.unused
        lower[unused], upper[unused] = model.lower[unused], model.upper[unused]
        row_lower, row_upper = model.row_lower.copy(), model.row_upper.copy()
        row_lower[self.rows[n:]], row_upper[self.rows[n:]] = lower[n:], upper[n:]
        return model.replace(
            x0=self.x0[:n], lower=lower[:n], upper=upper[:n], row_lower=row_lower, row_upper=row_upper
        )


class _Rows:
    """F and its Jacobian as selections from the model's, doing no more at each call than they must."""

    def __init__(self, model: Model, labels: Labels, rows: Indices) -> None:
        self.model, self.labels = model, labels
        self.rows = rows
        self.n = n = len(model.x0)
        by_row = np.where(model.partners < 0, model.row_lower, 0.0)
        self.right_sides = np.append(by_row, 0.0)[rows]
        self.right_sides[n:] = 0.0
        self.extended = rows.size > n or bool((rows < 0).any())
        self.in_file_order = not self.extended and np.array_equal(rows, np.arange(len(model.partners)))
        self.changes_values = not self.in_file_order or bool(self.right_sides.any())
        self.entries = rows[:0]

    def values(self, x: Vector) -> Any:
        if not self.extended:
            return self.model.evaluate(x)[self.rows] - self.right_sides
        f = np.append(self.model.evaluate(x[: self.n]), 0.0)[self.rows] - self.right_sides
        f[self.n :] -= x[self.n :]
        return f

    def recheck(self, x: Vector, which: Indices) -> Any:
        rows = self.rows[which]
        bodies = np.zeros(len(rows))
        bodies[rows >= 0] = self.model.evaluate_in_order(x[: self.n], rows[rows >= 0])
        return bodies - self.right_sides[which] - np.where(which >= self.n, x[which], 0.0)

    def slopes(self, x: Vector) -> Vector:
        if not self.extended:
            return self.model.jacobian_values(x)[self.entries]
        return np.append(self.model.jacobian_values(x[: self.n]), -1.0)[self.entries]

    def explain(self, x: Vector) -> list[str]:
        faults = self.model.explain(x[: self.n])
        return [str(fault._replace(row_name=self.labels.rows[fault.row])) for fault in faults]

    def variable_name(self, index: int) -> str:
        return self.labels.variables[index] if index < self.n else f"{self.row_name(index)}.slack"

    def row_name(self, index: int) -> str:
        row = int(self.rows[index])
        return self.labels.rows[row] if row >= 0 else f"{self.variable_name(index)}.fixed"

    def jacobian(self) -> PatternJacobian:
        model, rows = self.model, self.rows
        if self.in_file_order:
            return PatternJacobian(model.indptr, model.indices, model.jacobian_values, model.constant_entries)
        lengths = np.append(np.diff(model.indptr), 0)[rows]
        lengths[self.n :] += 1
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        self.entries = np.repeat(model.indptr[rows] - indptr[:-1], lengths) + np.arange(indptr[-1])
        slack_entries = indptr[self.n + 1 :] - 1
        self.entries[slack_entries] = -1
        indices = np.append(model.indices, 0)[self.entries]
        indices[slack_entries] = np.arange(self.n, rows.size)
        constant = np.append(model.constant_entries, True)[self.entries]
        return PatternJacobian(indptr, indices, self.slopes, constant)


def _notices(model: Model, labels: Labels, pairing: Pairing) -> list[str]:
    """What the modeller should know about how the model was read."""
    notices = []
    if has_objective(model):
        notices.append(OBJECTIVE_NOTICE)
    if (unused := pairing.unused).size:
        notices.append(
            f"Left at the start: {counted(unused.size, 'variable')} in no row, "
            f"{listed(labels.variables, unused)}."
        )
    if (settled := pairing.settled_rows).size:
        gap = f" The two sides differ by up to {pairing.settled_gap:.1e}." if pairing.settled_gap else ""
        notices.append(
            f"Dropped {counted(settled.size, 'equation')} that no variable can disturb: "
            f"{listed(labels.rows, settled)}.{gap}"
        )
    if (surplus := pairing.surplus_rows).size:
        notices.append(
            f"Set aside {counted(surplus.size, 'surplus equation')}, which must still hold at the answer: "
            f"{listed(labels.rows, surplus)}."
        )
    return notices


def _side_notice(labels: Labels, sides: Indices) -> str:
    if not sides.size:
        return ""
    return (
        f"Taken as {counted(sides.size, 'side constraint')}, to be satisfied without a multiplier: "
        f"{listed(labels.rows, sides)}."
    )
