"""From a Pyomo model to a Problem, and the way back.

A model is compiled once, with its mutable Params, fixed values and bounds as inputs.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from functools import cached_property
from math import inf
from operator import is_
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.gc_manager import PauseGC
from pyomo.core import maximize

from mcpsolvers._frontend import Labels, LazyNames, ModelError, ModelProblem
from mcpsolvers._frontend.templates import Template, UndefinedConstantError

from .._agents.kkt import recall
from .._compat import function_name
from .._model.components import Components, active_components, refuse_rescaled
from .._model.rows import NOBODY, Pair, Row, checked_bound, name_of
from .._model.values import Auxiliary, constant_value, free_variables, parts, undefined_constant
from .assembly import (
    LIMIT,
    OBJECTIVE,
    PAIR,
    PLACEHOLDER,
    ROW,
    Blueprint,
    Definitions,
    Inputs,
    Ownership,
    assemble,
)
from .statement import Statement
from .walk import is_readable, walk

_FIXED_OUTSIDE_BOUNDS = 1e-8  # the tolerance of Pyomo's writers


class Compilation:
    """Serves for as long as `fits` says.

    Attributes
    ----------
    sources : list of Pair and Row
    variables : list
        All that the sources hold, fixed or not; some may be `Auxiliary`.
    sound_closure : bytes
        What was fixed when a solve last found that the model lacks no numeraire.
    """

    def __init__(self, components: Components) -> None:
        self.sound_closure = b""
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


_PYOMO_IN_USE = threading.RLock()


@contextlib.contextmanager
def using_pyomo() -> Iterator[None]:
    """Take turns with other threads, since Pyomo's loader keeps state for the whole process.

    The garbage collector is paused, or it would walk the whole model again and again.
    """
    with _PYOMO_IN_USE, PauseGC():
        yield


def translate(block: Any, earlier: Compilation | None = None) -> Translation:
    """Translate a model or block. An `earlier` compilation is used again if only its inputs have changed."""
    with using_pyomo():
        return Translation(*compiled(block, earlier))


def compiled(block: Any, earlier: Compilation | None) -> tuple[Components, Compilation]:
    components = active_components(block)
    if not (components.conditions or components.constraints or components.programs or components.shared):
        name = "The model" if block.name == "unknown" else block.name  # Pyomo's name for a nameless one
        if not components.objectives:
            raise ModelError(f"{name} has no active Complementarity or Constraint.")
        raise ModelError(
            f"{name} is an optimisation model, not an MCP: it has no active Complementarity or Constraint. "
            "Put its objective and variables in an Agent of mcpsolvers_pyomo to solve its KKT conditions."
        )
    refuse_rescaled(components)
    return components, earlier if earlier is not None and earlier.fits(components) else Compilation(
        components
    )


class Translation:
    """A Pyomo model as an `nlio.Model`.

    Attributes
    ----------
    model : nlio.Model
        With the pairs and their bounds in place.
    variables : list
        The Pyomo variable of each column; some may be `Auxiliary`.
    """

    def __init__(self, components: Components, compilation: Compilation) -> None:
        self.components, self.compilation = components, compilation
        inputs = compilation.inputs()
        try:
            self.instance = assemble(compilation.blueprint, inputs)
        except UndefinedConstantError:
            raise _undefined(compilation) from None
        self.model, self.labels = self.instance.model, self.instance.labels
        self.variables = [compilation.variables[j] for j in self.instance.compiled.variables.tolist()]

    @property
    def problem(self) -> ModelProblem:
        """The square MCP. Its first variables are `variables`; raises ModelError if there is none."""
        return self.instance.problem

    @cached_property
    def sources(self) -> list[Pair | Row]:
        """What each row of `model` came from."""
        return [self.compilation.sources[i] for i in self.instance.compiled.rows.tolist()]

    def point(self, x: Any) -> dict[int, float]:
        """The values of the variables by their id, as `value_at` takes them."""
        return dict(zip(map(id, self.variables), x.tolist(), strict=False))


def _undefined(compilation: Compilation) -> ModelError:
    for source in compilation.sources:
        if isinstance(source, Pair) and source.partner.fixed:
            continue
        for part in parts([source.body]):
            if part.is_expression_type() and not is_readable(part) and free_variables([part]):
                name = function_name(part)
                return ModelError(
                    f"{name_of(source)} applies {name} to a variable, which cannot be solved here."
                )
        if cause := undefined_constant(source.body):
            return ModelError(f"{name_of(source)} cannot be evaluated: {cause}.")
    return ModelError(
        "The model cannot be evaluated: a coefficient is infinite, as after a division by zero."
    )
