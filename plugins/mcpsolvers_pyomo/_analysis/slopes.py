"""The derivatives of a solved model's variables, Expressions and Objectives, by their names."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcpsolvers._frontend.analysis import Flat, ParametricProblem, Sensitivity, differentiate
from mcpsolvers._frontend.studies import Component, Table, Tabular

from .._model.indexing import components_of
from .._model.values import Auxiliary
from .._translate.assembly import Array
from .._translate.translation import Translation, translate
from .expressions import CompiledExpressions
from .parametric import MovedModel
from .tables import Outputs


def differentiated(model: Any, params: Any, tol: float | None) -> ModelSensitivity:
    translation = translate(model)
    problem, moved = translation.problem, MovedModel(translation)
    chosen = moved.choose(model, params)
    stated = {"jac": lambda x, p: problem.jac(x), "equations": problem.equations, "names": problem.names}
    family = ParametricProblem(moved.fun, moved.bounds, (), None, stated)
    result = differentiate(family, problem.x0, Flat(moved.start, [param.name for param in chosen]), tol)
    outputs = Outputs(model, translation.compilation, translation.variables)
    return ModelSensitivity(result, translation, chosen, outputs.members[outputs.n_variables :])


class ModelSensitivity(Tabular):
    """``result[output, param]`` is a derivative; each may be a component or its name.

    An output is a variable, an Expression or an Objective. The tables have a row for each, and a column for
    each parameter.

    Attributes
    ----------
    variables, params : list of str
        The names of the rows and columns of `dxdp`. Fixed variables are left out.
    expressions : list of str
        The names of the Expressions and Objectives.
    success, message, singular
        As for `mcpsolvers.sensitivity`.
    degenerate, undetermined : list of str
        The variables of the degenerate pairs, and those that a singular system leaves open.
    """

    def __init__(
        self, result: Sensitivity, translation: Translation, params: list[Any], named: list[Any]
    ) -> None:
        labels, variables = translation.problem.names or (), translation.variables
        self._result = result
        self._shown = [j for j, variable in enumerate(variables) if not isinstance(variable, Auxiliary)]
        self._known_components = components_of([*(variables[j] for j in self._shown), *named])
        self.variables = [variables[j].name for j in self._shown]
        self.expressions, self.params = [item.name for item in named], [param.name for param in params]
        self._rows = {name: i for i, name in enumerate([*self.variables, *self.expressions])}
        self._columns = {name: k for k, name in enumerate(self.params)}
        self.success, self.message, self.singular = result.success, result.message, result.singular
        self.degenerate = [labels[j] for j in result.degenerate.nonzero()[0].tolist()]
        self.undetermined = [labels[j] for j in result.undetermined.nonzero()[0].tolist()]
        self._by_x, self._by_p = _partial_derivatives(translation, params, named)

    def __repr__(self) -> str:
        return repr(self._result)

    def __getitem__(self, key: tuple[Any, Any]) -> float:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise KeyError("index a sensitivity as result[variable, param]")
        return float(self._all[self._row(key[0]), self._column(key[1])])

    @property
    def dxdp(self) -> Any:
        """The derivatives of the variables, as an array."""
        return self._result.dxdp[self._shown]

    def to_dict(self) -> dict[str, dict[str, float]]:
        """``{param: {variable: derivative}}``."""
        columns = zip(self.params, self.dxdp.T.tolist(), strict=True)
        return {name: dict(zip(self.variables, column, strict=True)) for name, column in columns}

    def forward(self, changes: Mapping[Any, float]) -> dict[str, float]:
        """The first-order change of each variable, for ``{name: change}`` or a ComponentMap.

        With degenerate pairs it is one-sided. An Expression or Objective may be looked up in it too.
        """
        direction = np.zeros(len(self.params))
        for param, change in changes.items():
            direction[self._column(param)] += change
        moves, moved = self._result.forward(direction), direction.nonzero()[0]
        totals = self._by_x @ moves + self._by_p[:, moved] @ direction[moved]
        if self.singular and not self.degenerate:
            totals = self._all[len(self.variables) :, moved] @ direction[moved]
        found = _Changes(zip(self.variables, moves[self._shown].tolist(), strict=True))
        found.of_expressions = dict(zip(self.expressions, totals.tolist(), strict=True))
        return found

    def adjoint(self, weights: Mapping[Any, float]) -> dict[str, float]:
        """The derivative of a weighted sum by each parameter, for ``{name: weight}`` or a ComponentMap."""
        by_output = np.zeros(len(self._rows))
        for output, weight in weights.items():
            by_output[self._row(output)] += weight
        of_variables, of_expressions = np.split(by_output, [len(self.variables)])
        used = of_expressions.nonzero()[0]
        by_x = self._by_x[used].T @ of_expressions[used]
        by_x[self._shown] += of_variables
        gradient = self._result.adjoint(by_x) + self._by_p[used].T @ of_expressions[used]
        return dict(zip(self.params, gradient.tolist(), strict=True))

    @cached_property
    def _all(self) -> Array:
        """The derivatives of the variables, and below them those of the expressions."""
        through_x = self._by_x @ self._result.dxdp
        # A total can be determined though its terms are not.
        for row in np.isnan(through_x).any(axis=1).nonzero()[0] if self.singular else ():
            through_x[row] = self._result.adjoint(self._by_x[[row]].toarray()[0])
        return np.vstack([self.dxdp, through_x + self._by_p.toarray()])

    def _table(self) -> Table:
        return Table([("variable", list(self._rows))], list(zip(self.params, self._all.T, strict=True)))

    def _components(self) -> Mapping[str, Component]:
        return self._known_components

    def _row(self, output: Any) -> int:
        return _position(self._rows, output, "a free variable of the model, an Expression or an Objective")

    def _column(self, param: Any) -> int:
        return _position(self._columns, param, "among the parameters")


class _Changes(dict[str, float]):
    """Lists the variables alone, as released programs expect."""

    of_expressions: dict[str, float]

    def __missing__(self, name: str) -> float:
        return self.of_expressions[name]


def _partial_derivatives(translation: Translation, params: list[Any], named: list[Any]) -> tuple[Any, Any]:
    """Those of the expressions by x and by the parameters, sparse. NaN for one that has no value."""
    x, m = translation.problem.x0, len(params)
    slacks = [object() for _ in range(len(x) - len(translation.variables))]
    # A constant stands in for an empty list.
    compiled = CompiledExpressions(named or [0.0], [*params, *translation.variables, *slacks])
    inputs = np.concatenate([[param.value for param in params], x])
    jacobian = compiled.jacobian(inputs)[: len(named)]
    jacobian.eliminate_zeros()
    by_p = jacobian[:, :m].tolil()
    for row in np.isnan(compiled.values(inputs)[: len(named)]).nonzero()[0]:
        by_p[[row]] = np.nan
    return jacobian[:, m:], by_p.tocsr()


def _position(positions: dict[str, int], component: Any, what: str) -> int:
    name = getattr(component, "name", component)
    if name not in positions:
        raise KeyError(f"{name} is not {what}; one of an indexed component needs its index")
    return positions[name]
