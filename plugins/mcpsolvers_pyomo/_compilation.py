"""A Pyomo model compiled once, with its mutable Params, fixed values and bounds as inputs."""

from __future__ import annotations

from math import inf
from operator import is_
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import maximize

from mcpsolvers._frontend import Labels, LazyNames, ModelError
from mcpsolvers._frontend.templates import Template

from ._assembly import (
    LIMIT,
    NOBODY,
    OBJECTIVE,
    PAIR,
    PLACEHOLDER,
    ROW,
    Blueprint,
    Definitions,
    Inputs,
    Ownership,
)
from ._auxiliary import Auxiliary
from ._components import Components
from ._duals import recall
from ._rows import Pair, Row, name_of
from ._sides import checked_bound
from ._statement import Statement
from ._values import constant_value
from ._walk import walk

_FIXED_OUTSIDE_BOUNDS = 1e-8  # the tolerance of Pyomo's writers


class Compilation:
    """Serves for as long as `fits` says.

    Attributes
    ----------
    sources : list of Pair and Row
    variables : list
        All that the sources hold, fixed or not; some may be `Auxiliary`.
    """

    def __init__(self, components: Components) -> None:
        self._fingerprint = components.fingerprint()
        self.statement = statement = Statement(components)
        nothing = SimpleNamespace(name="placeholder")
        groups: dict[int, list[Any]] = {
            PAIR: statement.pairs,
            ROW: statement.rows,
            LIMIT: statement.limits,
            PLACEHOLDER: [Pair(nothing, "", 0.0, 0.0, 0.0, Auxiliary(nothing, ".v"))],
            OBJECTIVE: [Row(goal, "", -inf, goal.expr, inf) for goal in components.objectives],
        }
        self.sources: list[Pair | Row] = [source for group in groups.values() for source in group]
        partners = [source.partner for source in self.sources]
        self._walk = walk([source.body for source in self.sources], [v for v in partners if v is not None])
        self.variables = self._walk.variables
        self._named = self._walk.named + statement.named
        self._meanings = [named.expr for named in self._named]
        self._bounds = _Bounds([s.lower for s in self.sources]), _Bounds([s.upper for s in self.sources])

        place = {id(variable): j for j, variable in enumerate(self.variables)}
        self.place_of = place
        """The position in `variables`, by id."""
        variables, sources = self.variables, self.sources
        self.blueprint = Blueprint(
            Template(self._walk.circuit),
            Labels(
                LazyNames(lambda j: str(variables[j].name), len(variables)),
                LazyNames(lambda i: name_of(sources[i]), len(sources)),
            ),
            np.repeat(list(groups), [len(group) for group in groups.values()]),
            np.array([place.get(id(partner), -1) for partner in partners], dtype=np.intp),
            np.array([goal.sense == maximize for goal in components.objectives], dtype=bool),
            statement.n_derived_pairs,
            *self._relations(components),
        )

    def fits(self, components: Components) -> bool:
        """Whether the model, which now has these components, differs only in its inputs."""
        fingerprint = components.fingerprint()
        return (
            len(fingerprint) == len(self._fingerprint)
            and all(map(is_, fingerprint, self._fingerprint))
            and all(map(is_, [named.expr for named in self._named], self._meanings))
            and self.statement.still_hold()
        )

    def inputs(self) -> Inputs:
        """The model's present values. Raises on those that no model could be made of."""
        variables, found = self.variables, self._walk
        recall(self.statement.derivation)
        given = [variable.value for variable in variables]
        values = np.array(given, dtype=float)
        fixed = np.array([variable.fixed for variable in variables], dtype=bool)
        for j in np.flatnonzero(np.isnan(values) & ~fixed).tolist():
            if given[j] is not None:
                raise ModelError(f"The value of {variables[j].name}, which is its start, is NaN.")
        bounds = np.array([variable.bounds for variable in variables], dtype=float)
        lower, upper = np.where(np.isnan(bounds), [-inf, inf], bounds).T
        outside = (values < lower - _FIXED_OUTSIDE_BOUNDS) | (values > upper + _FIXED_OUTSIDE_BOUNDS)
        for j in np.flatnonzero(fixed & outside)[:1].tolist():
            raise InfeasibleConstraintException(
                f"{variables[j].name} is fixed at {values[j]:g}, outside its bounds {variables[j].bounds}."
            )
        leaves = [values, _param_values(found.params), list(map(constant_value, found.others)), found.numbers]
        integer = np.array([not variable.is_continuous() for variable in variables], dtype=bool)
        return Inputs(np.concatenate(leaves), fixed, integer, lower, upper, *self._source_bounds())

    def _source_bounds(self) -> list[Any]:
        sides = [bounds.values() for bounds in self._bounds]
        for i in np.flatnonzero(~((sides[0] < inf) & (sides[1] > -inf))).tolist():
            source = self.sources[i]
            checked_bound(source.lower, source.origin, inf)
            checked_bound(source.upper, source.origin, -inf)
        return sides

    def _relations(self, components: Components) -> tuple[Definitions, Ownership]:
        statement, place = self.statement, self.place_of
        number = {id(source): i for i, source in enumerate(self.sources)}
        definitions = Definitions(
            np.array([number[id(entry.row)] for entry in statement.definitions], dtype=np.intp),
            np.array([place[id(entry.variable)] for entry in statement.definitions], dtype=np.intp),
            np.array([entry.slope for entry in statement.definitions]),
        )
        owners = np.full(len(self.variables), NOBODY)
        for key, owner in statement.derivation.owners.items():
            if key in place:
                owners[place[key]] = owner
        bound, multipliers = np.full(len(self.sources), NOBODY), np.full(len(self.sources), -1)
        for entry in statement.derivation.multipliers:
            i = number[id(entry.source)]
            bound[i], multipliers[i] = entry.owner, place[id(entry.variable)]
        agents = [program.agent for program in components.programs]
        return definitions, Ownership(
            LazyNames(lambda k: agents[k].name, len(agents)), owners, bound, multipliers
        )


class _Bounds:
    """One bound of each source. Most are numbers, which are read once."""

    def __init__(self, bounds: list[Any]) -> None:
        self._places = [i for i, bound in enumerate(bounds) if bound.__class__ is not float]
        self._moving = [bounds[i] for i in self._places]
        self._numbers = np.array([bound if bound.__class__ is float else 0.0 for bound in bounds])

    def values(self) -> Any:
        values = self._numbers.copy()
        values[self._places] = list(map(constant_value, self._moving))
        return values


def _param_values(params: list[Any]) -> Any:
    try:
        return np.array([param.value for param in params], dtype=float)
    except (TypeError, ValueError):  # one has no value, or not a number
        return np.array(list(map(constant_value, params)))
