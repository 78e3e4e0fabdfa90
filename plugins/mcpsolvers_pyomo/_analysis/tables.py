"""What the tables of a Pyomo model hold beside the variables of its MCP."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, nan
from typing import Any

import numpy as np
from pyomo.core import Expression, Objective, Var

import mcpsolvers
from mcpsolvers._frontend.studies import Component, Levels, PairTable
from mcpsolvers._frontend.templates import Template

from .._model.indexing import components_of
from .._model.values import constant_value, value_at
from .._translate.assembly import PAIR, PLACEHOLDER, ROW, Array
from .._translate.translation import Compilation, translate, using_pyomo
from .._translate.walk import walk


class Outputs:
    """The variables that are not among `unknowns`, such as a numeraire, then the Expressions and Objectives.

    They are compiled once, since a sweep reads them in every scenario.
    """

    def __init__(self, model: Any, compilation: Compilation, unknowns: list[Any]) -> None:
        self._unknowns = unknowns
        position = {id(variable): j for j, variable in enumerate(unknowns)}
        self._others = [variable for variable in _members(model, Var) if id(variable) not in position]
        named = [member for member in _members(model, (Expression, Objective)) if member.expr is not None]
        self.members, self.n_variables = [*self._others, *named], len(self._others)
        self.names = [str(member.name) for member in self.members]

        # The condition that a fixed variable releases still has a value, which checks Walras's law.
        released = {
            id(source.partner): source.body
            for source, kind in zip(compilation.sources, compilation.blueprint.kinds.tolist(), strict=True)
            if kind == PAIR or (kind == ROW and constant_value(source.lower) == 0)
        }
        self._with_f = [k for k, variable in enumerate(self._others) if id(variable) in released]
        roots = [*self.members, *(released[id(self._others[k])] for k in self._with_f)]
        self._walk = found = walk(roots, []) if roots else None
        leaves = [] if found is None else [*found.variables, *found.params, *found.others]
        self._sources = np.array([position.get(id(leaf), -1) for leaf in leaves], dtype=np.intp)
        self._given = [leaf for leaf in leaves if id(leaf) not in position]

    def at(self, x: Array) -> Levels:
        """Where the unknowns are x, and all else has its present value. NaN stands for undefined."""
        levels = Levels(*np.full((len(Levels._fields), len(self.members)), nan))
        if (found := self._walk) is None:
            return levels
        # Only Pyomo can evaluate the others, such as an external function, which may hold unknowns.
        point = dict(zip(map(id, self._unknowns), x.tolist(), strict=True)) if found.others else {}
        leaves = np.append(x, nan)[self._sources]
        leaves[self._sources < 0] = [_value_or_nan(leaf, point) for leaf in self._given]
        leaves = np.concatenate([leaves, found.numbers])
        roots = Template(found.circuit).root_values(leaves)
        levels.level[:], levels.F[self._with_f] = np.split(roots, [len(self.members)])
        for k, variable in enumerate(self._others):
            if variable.fixed:
                levels.lower[k] = levels.upper[k] = levels.level[k]
            else:
                lower, upper = variable.lower, variable.upper
                levels.lower[k] = -inf if lower is None else constant_value(lower)
                levels.upper[k] = inf if upper is None else constant_value(upper)
        return levels


def _value_or_nan(leaf: Any, point: dict[int, float]) -> float:
    try:
        return value_at(leaf, point)
    except Exception:
        # An external function that only a report calls must not cost a sweep its results.
        return nan


def _members(model: Any, kinds: Any) -> list[Any]:
    """Those of the active blocks. An Objective counts even if it is inactive, as one kept for reports is."""
    blocks = model.block_data_objects(active=True)
    found = (member for block in blocks for member in block.component_data_objects(kinds, descend_into=False))
    # A Reference lists its members a second time.
    return list({id(member): member for member in found}.values())


class ModelTable(PairTable):
    """The table of pairs of a Pyomo model. Its DataFrames also hold the `Outputs`."""

    def __init__(self, model: Any) -> None:
        with using_pyomo():
            translation = translate(model)
            problem, variables = translation.problem, translation.variables
            super().__init__(mcpsolvers.pair_table(problem, problem.x0)._pairs)
            outputs = Outputs(model, translation.compilation, variables)
            # The problem's own further variables are slacks, and a placeholder stands for no variable.
            blueprint = translation.compilation.blueprint
            placeholder = blueprint.partners[blueprint.kinds == PLACEHOLDER]
            shown = np.flatnonzero(~np.isin(translation.instance.compiled.variables, placeholder))
            names, levels = super()._entries()
            others = outputs.at(problem.x0[: len(variables)])
            self._names = [*(names[j] for j in shown), *outputs.names]
            self._levels = Levels(*np.hstack([np.array(levels)[:, shown], others]))
            self._known_components = components_of([*(variables[j] for j in shown), *outputs.members])

    def _entries(self) -> tuple[list[str], Levels]:
        return self._names, self._levels

    def _components(self) -> Mapping[str, Component]:
        return self._known_components
