"""The scenarios of a sweep: read from the Pyomo model here, and solved without it, perhaps elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import Param, Var

from mcpsolvers._frontend import NOT_SQUARE, Log, ModelError, Settings, apply_settings, solve_logged
from mcpsolvers._frontend.analysis import Record, Solver

from .._compat import moved
from .._results import compiled_warnings
from .._translate.assembly import PLACEHOLDER, Array, Blueprint, Inputs, assemble
from .._translate.translation import Compilation, Translation, compiled, using_pyomo

Assignments = list[tuple[Any, Any]]


class Case(dict[str, Any]):
    """A scenario's values by name, and how its inputs differ from those of one of the solver's variants."""

    variant = 0
    changes: tuple[tuple[Array, Array], ...] = ()
    error: Exception | None = None


class ModelSolver(Solver):
    """Solves cases. A variant is a compiled model; a bound that becomes infinite, say, needs another."""

    def __init__(self, first: Compilation, inputs: Inputs, settings: Settings) -> None:
        blueprint, self._settings = first.blueprint, settings
        is_shown = ~inputs.fixed
        is_shown[blueprint.definitions.variables] = False
        is_shown[blueprint.partners[blueprint.kinds == PLACEHOLDER]] = False
        self.names = [blueprint.labels.variables[j] for j in np.flatnonzero(is_shown).tolist()]
        self.x0, self.settings = inputs.values[: len(is_shown)][is_shown], {"method": settings.method}
        self._variants: list[tuple[Blueprint, Inputs, Array]] = []

    def add_variant(self, blueprint: Blueprint, inputs: Inputs) -> None:
        place = {name: j for j, name in enumerate(blueprint.labels.variables)}
        self._variants.append(
            (blueprint, inputs, np.array([place.get(name, -1) for name in self.names], int))
        )

    def describe(self, case: Case, inputs: Inputs) -> None:
        """Make `case` stand for these inputs of the latest variant."""
        case.variant = len(self._variants) - 1
        base = self._variants[-1][1]
        differing = (
            np.flatnonzero((a != b) & ((a == a) | (b == b))) for a, b in zip(inputs, base, strict=True)
        )
        case.changes = tuple((where, field[where]) for where, field in zip(differing, inputs, strict=True))

    def _attempt(self, p: Case, start: Array) -> Record:
        if p.error is not None:
            raise p.error
        blueprint, base, places = self._variants[p.variant]
        inputs = Inputs(*(field.copy() for field in base))
        for field, (where, values) in zip(inputs, p.changes, strict=True):
            field[where] = values
        inputs.values[places[places >= 0]] = start[places >= 0]
        instance = assemble(blueprint, inputs)
        apply_settings(instance.problem, self._settings)
        outcome = solve_logged(instance.problem, self._settings, Log(self._settings, None, 0), False)
        cautions = compiled_warnings(instance, outcome) if outcome.success else []
        record = outcome._replace(
            message=" Warning: ".join([outcome.message, *cautions]), warnings=[*outcome.warnings, *cautions]
        )._asdict()
        del record["history"], record["stages"]
        # A variable that is in no row of this scenario keeps the model's value.
        columns = instance.columns[places]
        for name, absent in (("x", self.x0), ("fun", 0.0), ("active_mask", 0)):
            record[name] = np.where(columns >= 0, record[name][columns], absent)
        return record | {"error": None}


def prepared(model: Any, params: Any, settings: Settings) -> tuple[ModelSolver, list[Case]]:
    """Read each scenario's inputs, with its values in the model for just that long."""
    scenarios = [[(_target(model, key), value) for key, value in row] for row in _rows(params)]
    cases = [Case((target.name, value) for target, value in scenario) for scenario in scenarios]
    with using_pyomo():
        with _assigned(scenarios[0] if scenarios else []):
            components, compilation = compiled(model, None)
            try:
                _ = Translation(components, compilation).problem
            except ModelError as error:  # any other may be this scenario's own
                if error.code == NOT_SQUARE and "not square" in str(error):
                    raise
            inputs = compilation.inputs()
        solver = ModelSolver(compilation, inputs, settings)
        solver.add_variant(compilation.blueprint, inputs)
        for case, scenario in zip(cases, scenarios, strict=True):
            with _assigned(scenario):
                try:
                    if not compilation.statement.still_hold():
                        following = Compilation(components)
                        solver.add_variant(following.blueprint, following.inputs())
                        compilation = following
                    solver.describe(case, compilation.inputs())
                except (ValueError, InfeasibleConstraintException) as error:
                    case.error = error
    return solver, cases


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
