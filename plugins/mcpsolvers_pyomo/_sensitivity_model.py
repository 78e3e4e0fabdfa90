"""A Pyomo model as a function of its mutable Params.

The model is translated once. When a parameter is moved for a difference, only the conditions and bounds
that hold it are read again.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

import numpy as np
from pyomo.core import Param
from pyomo.core.expr import identify_mutable_parameters

from ._components import Components
from ._sides import read_side
from ._statement import Pair, Row, Statement
from ._translation import Translation
from ._values import value_at


class MovedModel:
    """F and the bounds as functions of the chosen parameters, to first order at the model's values."""

    def __init__(self, translation: Translation) -> None:
        self._translation, self._problem = translation, translation.problem
        statement = translation.statement
        self._column = {id(variable): j for j, variable in enumerate(translation.variables)}
        self._rows: dict[int, list[tuple[int, Any]]] = defaultdict(list)
        for i, row in enumerate(self._problem.rows.tolist()):
            if row >= 0:
                source = translation.sources[row]
                self._rows[id(getattr(source, "condition", source))].append((i, source))
        self._limits: dict[int, list[Any]] = defaultdict(list)
        self._limited: dict[int, list[Any]] = defaultdict(list)
        limits: list[Pair | Row] = [*statement.pairs, *statement.limits]
        for source in limits:
            variable = source.variable if isinstance(source, Pair) else source.partner
            self._limits[id(variable)].append(source)
            self._limited[id(source.condition)].append(variable)
        for variable in translation.variables:
            if statement.is_auxiliary(variable):
                variable.set_value(0.0)  # it cancels in every difference
        self._conditions = {id(c): k for k, c in enumerate(statement.components.conditions)}
        self._rivals = _rivals(statement.components.conditions)
        self._users: dict[int, list[Any]] = defaultdict(list)
        self._params: list[Any] = []
        self._find_users()
        self.start = np.zeros(0)

    def _find_users(self) -> None:
        components = self._translation.statement.components
        parts = [(condition, condition._args) for condition in components.conditions]
        parts += [(constraint, constraint.expr) for constraint in components.constraints]
        parts += [(variable, (variable.lower, variable.upper)) for variable in self._translation.variables]
        for user, expressions in parts:
            for key, param in {id(param): param for param in _params_in(expressions)}.items():
                if key not in self._users:
                    self._params.append(param)
                self._users[key].append(user)

    def choose(self, model: Any, params: Any) -> list[Any]:
        """Fix the parameters that p stands for; by default all that the conditions hold."""
        if params is None:
            declared = {id(p): k for k, p in enumerate(_mutable_params(model.model()))}
            self._params.sort(key=lambda param: declared.get(id(param), len(declared)))
        else:
            items = [params] if isinstance(params, str) or hasattr(params, "ctype") else params
            self._params = list({id(p): p for item in items for p in _members(model, item)}.values())
        if not self._params:
            raise ValueError(f"{model.name} has no Param to differentiate by; declare it with mutable=True.")
        self.start = np.array([value_at(param, {}) for param in self._params])
        for k in (~np.isfinite(self.start)).nonzero()[0]:
            if params is not None:
                raise ValueError(f"{self._params[k].name} is not a finite number, so it has no derivative.")
        self._params = [p for p, kept in zip(self._params, np.isfinite(self.start), strict=True) if kept]
        self.start = self.start[np.isfinite(self.start)]
        return self._params

    def fun(self, x: Any, p: Any) -> Any:
        f, users = np.array(self._problem.fun(x)), self._affected(p)
        rows = [row for user in users for row in self._rows.get(id(user), ())]
        if rows:
            before = self._row_values(rows, users)
            with self._moved(p):
                f[[i for i, _ in rows]] += self._row_values(rows, users) - before
        return f

    def bounds(self, p: Any) -> tuple[Any, Any]:
        lower, upper = (side.copy() for side in self._problem.bounds)
        users = self._affected(p)
        with self._moved(p):
            stated = self._restated(users)
            for variable in (v for user in users for v in self._limited.get(id(user), [user])):
                if (j := self._column.get(id(variable))) is not None:
                    limits = [stated.get(_key(limit), limit) for limit in self._limits.get(id(variable), ())]
                    low, high = variable.bounds
                    lower[j] = max([-inf if low is None else low, *(limit.lower for limit in limits)])
                    upper[j] = min([inf if high is None else high, *(limit.upper for limit in limits)])
        return lower, upper

    def _affected(self, p: Any) -> list[Any]:
        changed = (p != self.start).nonzero()[0]
        return list({id(user): user for k in changed for user in self._users[id(self._params[k])]}.values())

    @contextmanager
    def _moved(self, p: Any) -> Iterator[None]:
        # Not set_value, which would refuse a step out of the Param's domain, such as the integers.
        saved = [(k, self._params[k]._value) for k in (p != self.start).nonzero()[0]]
        try:
            for k, _ in saved:
                self._params[k]._value = float(p[k])
            yield
        finally:
            for k, value in saved:
                self._params[k]._value = value

    def _restated(self, users: list[Any]) -> dict[tuple[int, str], Any]:
        """The pairs and rows of the users' conditions, with their constants at the present values."""
        conditions = {id(c): c for c in users if id(c) in self._conditions}
        if not conditions:
            return {}
        ordered = sorted((conditions | self._rivals).values(), key=lambda c: self._conditions[id(c)])
        statement = Statement(Components(ordered, [], []))
        return {_key(source): source for source in (*statement.pairs, *statement.rows, *statement.limits)}

    def _row_values(self, rows: list[tuple[int, Any]], users: list[Any]) -> Any:
        stated, values = self._restated(users), []
        for _, source in rows:
            now = stated.get(_key(source), source) if isinstance(source, (Pair, Row)) else source
            side = now.offset if isinstance(now, Pair) else now.upper if now.lower is None else now.lower
            constant = value_at(side, {})
            values.append(value_at(source.body, {}) - (0.0 if abs(constant) == inf else constant))
        return np.array(values)


def _key(source: Any) -> tuple[int, str]:
    return id(source.condition), getattr(source, "suffix", "pair")


def _rivals(conditions: list[Any]) -> dict[int, Any]:
    """Conditions that compete for a variable. How one is paired depends on the others."""
    claims = [(c, read_side(side, c).variable) for c in conditions for side in c._args]
    counts = Counter(id(variable) for _, variable in claims)
    return {id(c): c for c, variable in claims if variable is not None and counts[id(variable)] > 1}


def _params_in(expression: Any) -> Iterator[Any]:
    if isinstance(expression, (tuple, list)):
        for part in expression:
            yield from _params_in(part)
    elif hasattr(expression, "is_expression_type"):
        found = identify_mutable_parameters(expression) if expression.is_expression_type() else [expression]
        yield from (param for param in found if getattr(param, "ctype", None) is Param)


def _mutable_params(model: Any) -> Iterator[Any]:
    for component in model.component_objects(Param):
        if component.mutable:
            yield from component.sparse_values()


def _members(model: Any, item: Any) -> list[Any]:
    component = model.find_component(item) if isinstance(item, str) else item
    if getattr(component, "ctype", None) is not Param:
        raise ValueError(f"{getattr(item, 'name', item)!r} is not a mutable Param of {model.name}.")
    if not component.parent_component().mutable:
        raise ValueError(f"{component.name} is not mutable, so the conditions hold only its value.")
    if component.model() is not model.model():
        raise ValueError(f"{component.name} belongs to another model than {model.name}.")
    return list(component.values()) if component.is_indexed() else [component]
