"""The scenarios of a sweep: read from the Pyomo model here, and solved without it, perhaps elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import Param, Var

from mcpsolvers._frontend import NOT_SQUARE, Log, ModelError, Prepared, Session, Settings, apply_settings
from mcpsolvers._frontend.studies import (
    Choices,
    GiveUp,
    Record,
    ScenarioSolver,
    SweepResult,
    between,
    record_of,
    row_of,
)

from .._compat import moved
from .._model.indexing import components_of
from .._solving import solve_instance
from .._translate.assembly import PLACEHOLDER, Array, Blueprint, Inputs, assemble
from .._translate.translation import Compilation, Translation, compiled, using_pyomo
from .tables import Outputs

Assignments = list[tuple[Any, Any]]


class Case(dict[str, Any]):
    """A scenario's values by name, and how its inputs differ from those of one of the solver's variants."""

    variant = 0
    changes: tuple[tuple[Array, Array], ...] = ()
    error: Exception | None = None


class ModelSolver(ScenarioSolver):
    """Solves cases. A variant is a compiled model; a bound that becomes infinite, say, needs another."""

    def __init__(self, first: Compilation, inputs: Inputs, settings: Settings) -> None:
        blueprint, self._settings = first.blueprint, settings
        is_shown = ~inputs.fixed
        is_shown[blueprint.definitions.variables] = False
        is_shown[blueprint.partners[blueprint.kinds == PLACEHOLDER]] = False
        self.shown = np.flatnonzero(is_shown).tolist()
        """Where the entries of a scenario's x stand among the variables of the first variant."""
        self.names = [blueprint.labels.variables[j] for j in self.shown]
        super().__init__(inputs.values[self.shown], Choices(settings.method, settings.tol, settings.options))
        self._variants: list[tuple[Blueprint, Inputs, Array]] = []

    def add_variant(self, blueprint: Blueprint, inputs: Inputs) -> None:
        place = {name: j for j, name in enumerate(blueprint.labels.variables)}
        self._variants.append(
            (blueprint, inputs, np.array([place.get(name, -1) for name in self.names], int))
        )

    def describe(self, case: Case, inputs: Inputs, variant: int = -1) -> None:
        """Make `case` stand for these inputs of a variant, by default the latest."""
        case.variant = variant % len(self._variants)
        base = self._variants[variant][1]
        differing = (
            np.flatnonzero((a != b) & ((a == a) | (b == b))) for a, b in zip(inputs, base, strict=True)
        )
        case.changes = tuple((where, field[where]) for where, field in zip(differing, inputs, strict=True))

    def _inputs(self, case: Case) -> Inputs:
        inputs = Inputs(*(field.copy() for field in self._variants[case.variant][1]))
        for field, (where, values) in zip(inputs, case.changes, strict=True):
            field[where] = values
        return inputs

    def between(self, first: Case, last: Case, t: float) -> Case:
        if first.variant != last.variant:
            raise GiveUp
        case = Case()
        with suppress(GiveUp):  # these only name the case, and the two may have different targets
            case.update(between(first, last, t))
        self.describe(case, between(self._inputs(first), self._inputs(last), t), last.variant)
        return case

    def attempt(self, p: Case, start: Array, prepared: Prepared) -> Record:
        if p.error is not None:
            raise p.error
        (blueprint, _, places), inputs = self._variants[p.variant], self._inputs(p)
        inputs.values[places[places >= 0]] = start[places >= 0]
        instance = assemble(blueprint, inputs)
        problem = instance.problem
        apply_settings(problem, self._settings)
        outcome, cautions = solve_instance(instance, Session(prepared, Log(self._settings, None, 0), False))
        columns = instance.columns[places]

        def shown(values: Array, absent: Any) -> Array:
            """A variable that is in no row of this scenario keeps the model's value."""
            return np.where(columns >= 0, values[columns], absent)

        outcome = outcome._replace(
            x=shown(outcome.x, self.x0),
            fun=shown(outcome.fun, 0.0),
            active_mask=shown(outcome.active_mask, 0),
            message=" Warning: ".join([outcome.message, *cautions]),
            warnings=[*outcome.warnings, *cautions],
        )
        lower, upper = problem.bounds
        return record_of(outcome, (shown(lower, np.nan), shown(upper, np.nan)))


class Scenarios:
    """Reads each scenario's inputs, with its values in the model for just that long."""

    def __init__(self, model: Any, params: Any, settings: Settings) -> None:
        self._assignments = [[(_target(model, key), value) for key, value in row] for row in _rows(params)]
        self.cases = [Case((target.name, value) for target, value in row) for row in self._assignments]
        with using_pyomo():
            with _assigned(self._assignments[0] if self.cases else []):
                components, compilation = compiled(model, None)
                try:
                    _ = Translation(components, compilation).problem
                except ModelError as error:  # any other may be this scenario's own
                    if error.code == NOT_SQUARE and "not square" in str(error):
                        raise
                inputs = compilation.inputs()
            self.solver = solver = ModelSolver(compilation, inputs, settings)
            self._variables = [compilation.variables[j] for j in solver.shown]
            self._outputs = Outputs(model, compilation, self._variables)
            solver.add_variant(compilation.blueprint, inputs)
            for case, assignments in zip(self.cases, self._assignments, strict=True):
                with _assigned(assignments):
                    try:
                        if not compilation.statement.still_hold():
                            following = Compilation(components)
                            solver.add_variant(following.blueprint, following.inputs())
                            compilation = following
                        solver.describe(case, compilation.inputs())
                    except (ValueError, InfeasibleConstraintException) as error:
                        case.error = error

    def result(self, records: list[Record]) -> SweepResult:
        """The rows, with the model's Expressions and Objectives at each scenario's point."""
        outputs, names, rows = self._outputs, self.solver.names, []
        with using_pyomo():
            for case, assignments, record in zip(self.cases, self._assignments, records, strict=True):
                with _assigned(assignments):
                    levels = outputs.at(record["x"])
                # Without a point they are unknown, even where a zero factor would give them a value.
                if np.isinf(record["residual"]):
                    levels.level[:] = np.nan
                recorded = zip(outputs.names, levels.level.tolist(), strict=True)
                rows.append(row_of(dict(case), record, names, levels, list(recorded)[outputs.n_variables :]))
            components = components_of([*self._variables, *outputs.members])
        return SweepResult(rows, len(names), names, outputs.names, components)


def _rows(params: Any) -> list[Assignments]:
    if hasattr(params, "columns") and hasattr(params, "to_dict"):
        params = params.to_dict("records")
    if not isinstance(params, Mapping):
        rows: list[Any] = list(params) if isinstance(params, Iterable) else [None]
        if not all(isinstance(row, Mapping) for row in rows):
            raise TypeError("params must be {target: values}, a DataFrame, or a list of {target: value}")
        return [list(row.items()) for row in rows]
    for key, values in params.items():
        if isinstance(values, (str, Mapping, set)) or not isinstance(values, Iterable):
            raise TypeError(f"{getattr(key, 'name', key)} needs a list with one value for each scenario")
    columns = [[(key, value) for value in values] for key, values in params.items()]
    if len(set(map(len, columns))) > 1:
        counts = ", ".join(
            f"{getattr(key, 'name', key)} has {len(c)}" for key, c in zip(params, columns, strict=True)
        )
        raise ValueError(
            f"Each target needs one value for each scenario, but {counts}. For all combinations, list them "
            "with itertools.product."
        )
    return [list(row) for row in zip(*columns, strict=True)]


def _target(model: Any, key: Any) -> Any:
    target = model.find_component(key) if isinstance(key, str) else key
    if getattr(target, "ctype", None) not in (Param, Var) or target.model() is not model.model():
        raise ValueError(f"{getattr(key, 'name', key)!r} is not a Param or Var of {model.name}.")
    if target.ctype is Param and not target.parent_component().mutable:
        raise ValueError(f"{target.name} is not mutable, so the conditions hold only its value.")
    return target


@contextmanager
def _assigned(scenario: Assignments) -> Iterator[None]:
    pairs = []
    for target, value in scenario:
        if not target.is_indexed():
            pairs.append((target, value))
        elif hasattr(value, "items"):
            pairs += [(target[index], number) for index, number in value.items()]
        else:
            pairs += [(member, value) for member in target.values()]
    for member, _ in pairs:
        if member.ctype is Var and not member.fixed:
            raise ValueError(f"{member.name} is not fixed, so a value would only be its start.")
    with moved([member for member, _ in pairs], [float(value) for _, value in pairs]):
        for member, value in pairs:
            if member.ctype is Param:
                member.set_value(value)  # which checks the Param's domain
        yield
