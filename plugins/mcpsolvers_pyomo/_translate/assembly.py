"""From a compiled model and the present values of its inputs to a Problem.

Nothing here refers to Pyomo's objects, so it can all be sent to the workers of a sweep. A *source* is a
pair or row of the statement; which of them become rows of the model depends on what is fixed.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from mcpsolvers._frontend import Labels, LazyNames, ModelError, ModelProblem, counted, listed
from mcpsolvers._frontend.templates import Compiled, Request, Template

if TYPE_CHECKING:
    from collections.abc import Sequence


Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
# The kinds of source. A placeholder gives a model whose variables are all fixed the one that it needs.
PAIR, ROW, LIMIT, PLACEHOLDER, OBJECTIVE = range(5)


class Inputs(NamedTuple):
    """All that can change between two solves of one compiled model."""

    values: Array  # by leaf, the variables first; NaN where there is none
    fixed: Array  # by variable
    integer: Array
    lower: Array
    upper: Array
    source_lower: Array  # by source: the bounds of a row, or of a pair's variable
    source_upper: Array


class Definitions(NamedTuple):
    sources: Array
    variables: Array
    slopes: Array


class Ownership(NamedTuple):
    """Who decides each variable, and whom the row of each source binds: an agent, NOBODY or EVERYBODY."""

    names: Sequence[str]
    variables: Array
    sources: Array
    multipliers: Array  # by source: the variable that is its constraint's multiplier, or -1


class Blueprint(NamedTuple):
    """What stays the same between those solves."""

    template: Template
    labels: Labels  # of all variables and sources
    kinds: Array  # by source
    partners: Array  # by source: a variable, or -1
    maximise: Array  # by objective
    n_derived_pairs: int  # the first sources, which are agents' conditions
    definitions: Definitions
    ownership: Ownership


def assemble(blueprint: Blueprint, inputs: Inputs) -> Instance:
    """The model for these inputs. Raises UndefinedConstantError if one that it needs has no value."""
    kinds, partners = blueprint.kinds, blueprint.partners
    is_released = np.append(inputs.fixed, False)[partners]
    chosen = (kinds <= ROW) & ~is_released
    instance = Instance(blueprint, inputs, chosen)
    # An equation whose partner is fixed, such as the market of a numeraire, goes only if it can be spared.
    if (optional := (kinds == ROW) & is_released).any():
        complete = _compiled(blueprint, inputs, chosen | optional)
        if not instance.is_square() or not np.isin(complete.variables, instance.compiled.variables).all():
            chosen |= optional
            instance = Instance(blueprint, inputs, chosen)
    # A limited variable that is in no row is paired with F = 0, so that its limit holds.
    unused = np.flatnonzero((kinds == LIMIT) & (instance.columns[partners] < 0))
    if unused.size:
        chosen[unused[np.unique(partners[unused], return_index=True)[1]]] = True
        instance = Instance(blueprint, inputs, chosen)
    return instance


def _compiled(blueprint: Blueprint, inputs: Inputs, chosen: Array) -> Compiled:
    wanted = np.zeros(len(inputs.fixed), dtype=bool)
    wanted[blueprint.partners[chosen & (blueprint.kinds != ROW)]] = True
    objectives = np.flatnonzero(blueprint.kinds == OBJECTIVE)
    request = Request(
        inputs.values,
        ~inputs.fixed,
        inputs.integer,
        wanted,
        np.flatnonzero(chosen),
        objectives,
        blueprint.maximise,
    )
    compiled = blueprint.template.compile(request)
    return compiled or _compiled(blueprint, inputs, chosen | (blueprint.kinds == PLACEHOLDER))


class Instance:
    """An `nlio.Model` with its start, bounds and pairs.

    Attributes
    ----------
    compiled : Compiled
        It tells the variable of each column and the source of each row.
    columns : ndarray
        By variable: its column, or -1. One more entry, -1, answers for "no variable".
    """

    def __init__(self, blueprint: Blueprint, inputs: Inputs, chosen: Array) -> None:
        self.blueprint, self.inputs = blueprint, inputs
        self.compiled = model, variables, rows = _compiled(blueprint, inputs, chosen)
        self.columns = np.full(len(inputs.fixed) + 1, -1, dtype=np.intp)
        self.columns[variables] = np.arange(len(variables))
        names, source_names = blueprint.labels
        self.labels = Labels(
            LazyNames(lambda j: names[variables[j]], len(variables)),
            LazyNames(lambda i: source_names[rows[i]], len(rows)),
        )
        is_row, partners = blueprint.kinds[rows] == ROW, self.columns[blueprint.partners[rows]]
        self.preferred = np.where(is_row, partners, -1)
        """By row: the column that the modeller set against an equation, or -1."""
        lower, upper = self._bounds()
        self.model = model.replace(
            x0=self._start(lower, upper),
            lower=lower,
            upper=upper,
            partners=np.where(is_row, -1, partners),
            row_lower=inputs.source_lower[rows],
            row_upper=inputs.source_upper[rows],
        )

    @cached_property
    def problem(self) -> ModelProblem:
        """The square MCP. Its first variables are the model's; raises ModelError if there is none."""
        self._refuse_unowned()
        return ModelProblem(self.model, self.labels, self.preferred if (self.preferred >= 0).any() else None)

    def is_square(self) -> bool:
        try:
            _ = self.problem
        except ModelError:
            return False
        return True

    def _bounds(self) -> tuple[Array, Array]:
        """The declared bounds, narrowed by those in the conditions."""
        inputs, kinds, partners = self.inputs, self.blueprint.kinds, self.blueprint.partners
        lower, upper = inputs.lower.copy(), inputs.upper.copy()
        limits = np.flatnonzero((kinds != ROW) & (partners >= 0))
        np.maximum.at(lower, partners[limits], inputs.source_lower[limits])
        np.minimum.at(upper, partners[limits], inputs.source_upper[limits])
        return lower[self.compiled.variables], upper[self.compiled.variables]

    def _start(self, lower: Array, upper: Array) -> Array:
        """The variables' values, with each variable that stands for an expression at its value."""
        model, variables, rows = self.compiled
        x0: Array = self.inputs.values[variables]
        x0[np.isnan(x0)] = 0.0
        sources, defined, slopes = self.blueprint.definitions
        if sources.size:
            x, columns = np.minimum(np.maximum(x0, lower), upper), self.columns[defined]
            errors = np.full(len(self.blueprint.kinds), np.nan)
            errors[rows] = model.evaluate(x)
            known = np.isfinite(errors[sources]) & (columns >= 0)
            x0[columns[known]] = (x[columns] - slopes * errors[sources])[known]
        return x0

    def _refuse_unowned(self) -> None:
        """Among agents, too few equations most likely mean a forgotten `owns`."""
        if not self.blueprint.ownership.names:
            return
        model = self.model
        is_left = model.lower != model.upper
        is_left[model.partners[model.partners >= 0]] = False
        is_left[self.preferred[self.preferred >= 0]] = False
        is_equation = (model.partners < 0) & (model.row_lower == model.row_upper) & (self.preferred < 0)
        if (n_equations := int(is_equation.sum())) >= is_left.sum():
            return
        in_equation = np.zeros(len(is_left), dtype=bool)
        in_equation[model.indices[is_equation.repeat(np.diff(model.indptr))]] = True
        if (is_left & ~in_equation).any():
            is_left &= ~in_equation
            cause = "no condition or equation determines it"
        else:
            cause = f"they have only {counted(n_equations, 'equation')} between them"
        orphans = listed(self.labels.variables, np.flatnonzero(is_left))
        leader = " To optimise the objective over the equilibrium, call mcpsolvers_pyomo.solve_mpec."
        raise ModelError(
            f"The model is not square: no agent owns {orphans}, and {cause}. Name its agent with owns(), "
            f"or give it a condition, or fix it.{leader if model.n_objectives else ''}"
        )
