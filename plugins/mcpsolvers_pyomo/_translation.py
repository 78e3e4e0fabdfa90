"""From a Pyomo model to a Problem. Pyomo's own writer compiles the expressions; we add the pairs."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from math import inf, isfinite, isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, ConstraintList, ObjectiveList
from pyomo.core.expr import RangedExpression

import nlio
from mcpsolvers._frontend import Labels, LazyNames, ModelError, ModelProblem, listed

from ._components import active_components
from ._statement import Pair, Row, Statement
from ._values import free_variables, undefined_constant
from ._writer import compiled

_NOT_STRICT = (False, False)
_PYOMO_IN_USE = threading.RLock()


@contextlib.contextmanager
def using_pyomo() -> Iterator[None]:
    """Take turns with other threads, since Pyomo's writer and loader keep state for the whole process.

    The garbage collector is paused, or it would walk the whole model again and again.
    """
    with _PYOMO_IN_USE, PauseGC():
        yield


def translate(block: Any) -> Translation:
    """Translate a model or block as it now stands. Call again after any change, to a Param or otherwise."""
    with using_pyomo():
        components = active_components(block)
        if not (components.conditions or components.constraints):
            what = "is an optimisation model, not an MCP: it " if components.objectives else ""
            name = "The model" if block.name == "unknown" else block.name  # Pyomo's name for a nameless one
            raise ModelError(f"{name} {what}has no active Complementarity or Constraint.")
        statement = Statement(components)
        translation = Translation(statement, drop_optional=bool(statement.optional_rows))
        if translation.dropped and not translation.determines(translation.dropped):
            translation = Translation(statement, drop_optional=False)
        if statement.limits and statement.pair_unused_partners(translation.variables):
            translation = Translation(statement, drop_optional=bool(translation.dropped))
        return translation


class Translation:
    """A Pyomo model as an `nlio.Model`, and the way back.

    Attributes
    ----------
    model : nlio.Model
        With the pairs and their bounds in place.
    offsets : ndarray
        By row: F of a pair is the body in `model` less this.
    variables : list
        The Pyomo variable of each column; some may be auxiliary (`statement.is_auxiliary`).
    sources : list
        What each row of `model` came from: a Pair, a Row or the user's constraint.
    pair_columns : ndarray
        The column of each of `statement.pairs`.
    dropped : list of Row
        Equations left out because their partner is fixed.
    """

    def __init__(self, statement: Statement, drop_optional: bool) -> None:
        self.statement = statement
        self.dropped = statement.optional_rows if drop_optional else []
        self._rows = statement.rows + ([] if drop_optional else statement.optional_rows)
        text, self.variables, order = self._write()
        if not self.variables:
            statement.add_placeholder()
            text, self.variables, order = self._write()
        stated = self._stated()
        self.sources = [stated[k] for k in order.tolist()]
        self.labels = Labels(
            LazyNames(self._variable_name, len(self.variables)), LazyNames(self._row_name, len(self.sources))
        )
        self._column = {id(variable): j for j, variable in enumerate(self.variables)}
        self._row_of = np.full(len(stated), -1)
        self._row_of[order] = np.arange(order.size)
        self.pair_columns = np.array([self._column[id(p.variable)] for p in statement.pairs], dtype=np.intp)
        self.offsets = np.zeros(len(self.sources))
        self.model = self._with_pairs(self._parse(text))

    @cached_property
    def preferred(self) -> NDArray[np.intp]:
        """By row: the column that the modeller set against an equation, or -1."""
        preferred = np.full(len(self.sources), -1, dtype=np.intp)
        for k, row in enumerate(self._rows, len(self.statement.pairs)):
            if row.partner is not None and not row.suffix:
                preferred[self._row_of[k]] = self._column.get(id(row.partner), -1)
        return preferred

    @cached_property
    def problem(self) -> ModelProblem:
        """The square MCP. Its first variables are `variables`; raises ModelError if there is none."""
        return ModelProblem(self.model, self.labels, self.preferred if self._rows else None, self.offsets)

    def determines(self, rows: Sequence[Row]) -> bool:
        """Whether this is a square problem that gives a value to every free variable of `rows`."""
        try:
            _ = self.problem
        except ModelError:
            return False
        return all(id(variable) in self._column for variable in free_variables(row.body for row in rows))

    def _write(self) -> tuple[str, list[Any], NDArray[np.intp]]:
        """The .nl text, its variables, and the place in the statement of each of its rows."""
        statement = self.statement
        # The scratch model refers to the user's expressions and variables; nothing is copied or changed.
        scratch = ConcreteModel()
        scratch.rows = ConstraintList()
        scratch.objectives = ObjectiveList()
        add = scratch.rows.add
        # A range says which side is the body; with an equality, Pyomo's versions differ on constant rows.
        for pair in statement.pairs:
            add(RangedExpression((pair.offset, pair.body, pair.offset), _NOT_STRICT))
        for row in self._rows:
            add((row.lower if row.lower > -inf else None, row.body, row.upper if row.upper < inf else None))
        for constraint in statement.components.constraints:
            add(constraint.expr)
        for objective in statement.components.objectives:
            scratch.objectives.add(objective.expr, sense=objective.sense)
        try:
            text, written = compiled(scratch, [pair.variable for pair in statement.pairs])
        except (ValueError, ArithmeticError):
            self._refuse_undefined_constants()
            raise
        order = np.array([row.index() - 1 for row in written.constraints], dtype=np.intp)
        return text, list(written.variables), order

    def _parse(self, text: str) -> nlio.Model:
        try:
            return nlio.parse(text.encode())
        except nlio.NLError as error:
            for variable in self.variables:
                if variable.value is not None and isnan(variable.value):
                    raise ModelError(f"The value of {variable.name}, which is its start, is NaN.") from None
            self._refuse_undefined_constants()
            raise ModelError(f"The model cannot be solved here: {error}") from None

    def _refuse_undefined_constants(self) -> None:
        for source in self._stated():
            if cause := undefined_constant(source.body):
                raise ModelError(f"{_name_of(source)} cannot be evaluated: {cause}.") from None

    def _stated(self) -> list[Any]:
        return [*self.statement.pairs, *self._rows, *self.statement.components.constraints]

    def _with_pairs(self, model: nlio.Model) -> nlio.Model:
        pairs = self.statement.pairs
        rows = self._row_of[: len(pairs)]
        partners, offsets = np.full(len(self.sources), -1), self.offsets
        partners[rows] = columns = self.pair_columns
        offsets[rows] = model.row_lower[rows]
        if not np.isfinite(offsets).all():
            culprits = listed(self.labels.rows, np.flatnonzero(~np.isfinite(offsets)))
            raise ModelError(
                f"A constant in {culprits} is infinite; deactivate a condition that cannot bind."
            )
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[columns] = np.maximum(lower[columns], [pair.lower for pair in pairs])
        upper[columns] = np.minimum(upper[columns], [pair.upper for pair in pairs])
        for limit in self.statement.limits:
            if (j := self._column.get(id(limit.partner))) is not None:
                lower[j], upper[j] = max(lower[j], limit.lower), min(upper[j], limit.upper)
        x0 = self._start(model, lower, upper)
        return model.replace(x0=x0, lower=lower, upper=upper, partners=partners)

    def _start(self, model: nlio.Model, lower: Any, upper: Any) -> NDArray[np.float64]:
        """The variables' values, with each auxiliary variable at the value of its expression."""
        x0 = np.array(model.x0)
        definitions = [
            (self._row_of[k], self._column[id(row.partner)])
            for k, row in enumerate(self._rows, len(self.statement.pairs))
            if row.suffix == ".definition"
        ]
        if definitions:
            x = np.minimum(np.maximum(x0, lower), upper)
            errors = model.evaluate(x) - model.row_lower
            for row, column in definitions:
                if isfinite(errors[row]):
                    x0[column] = x[column] - errors[row]
        return x0

    @cached_property
    def _auxiliary_owners(self) -> dict[int, Any]:
        is_auxiliary = self.statement.is_auxiliary
        return {id(p.variable): p.condition for p in self.statement.pairs if is_auxiliary(p.variable)}

    def _variable_name(self, column: int) -> str:
        variable = self.variables[column]
        if self.statement.is_auxiliary(variable):
            return f"{self._auxiliary_owners[id(variable)].name}.v"
        return str(variable.name)

    def _row_name(self, row: int) -> str:
        return _name_of(self.sources[row])


def _name_of(source: Any) -> str:
    if isinstance(source, (Pair, Row)):
        return f"{source.condition.name}{getattr(source, 'suffix', '')}"
    return str(source.name)
