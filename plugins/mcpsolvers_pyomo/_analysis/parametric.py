"""A Pyomo model as a function of its mutable Params and fixed Vars.

The model is translated once. When a parameter is moved for a difference, only the conditions and bounds
that hold it are read again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from math import inf
from typing import Any

import numpy as np
from pyomo.core import Param, Var

from .._compat import moved
from .._model.rows import Pair, Row, declared_bounds
from .._model.values import Auxiliary, constant_value, parts, value_at
from .._translate.translation import Translation


class MovedModel:
    """F and the bounds as functions of the chosen parameters, to first order at the model's values."""

    def __init__(self, translation: Translation) -> None:
        self._problem, self._variables = translation.problem, translation.variables
        for variable, value in zip(self._variables, self._problem.x0.tolist(), strict=False):
            if isinstance(variable, Auxiliary):
                variable.value = value
        self._found: dict[int, Any] = {}
        self._sources = {
            i: translation.sources[k] for i, k in enumerate(self._problem.rows.tolist()) if k >= 0
        }
        self._rows_of = self._users(
            (i, (source.body, _right_side(source))) for i, source in self._sources.items()
        )
        statement = translation.compilation.statement
        self._limits: dict[int, list[Pair]] = defaultdict(list)
        for pair in (*statement.pairs, *statement.limits):
            self._limits[id(pair.partner)].append(pair)
        self._columns_of = self._users(
            (j, [bound for limit in (v, *self._limits[id(v)]) for bound in (limit.lower, limit.upper)])
            for j, v in enumerate(self._variables)
        )
        self._params = list(self._found.values())
        self.start = np.zeros(0)

    def _users(self, users: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, list[int]]:
        """By the id of a Param or fixed Var, the numbers of those users whose expressions hold it."""
        numbers = defaultdict(list)
        for number, expressions in users:
            for part in parts(expressions):
                kind = None if part.is_expression_type() else getattr(part, "ctype", None)
                if kind is Param:
                    self._found[id(part)] = part
                if kind is Param or (kind is Var and part.fixed):
                    numbers[id(part)].append(number)
        return numbers

    def choose(self, model: Any, params: Any) -> list[Any]:
        """Fix the parameters that p stands for; by default all Params that the conditions hold."""
        if params is None:
            declared = {id(p): k for k, p in enumerate(_mutable_params(model.model()))}
            self._params.sort(key=lambda param: declared.get(id(param), len(declared)))
        else:
            items = [params] if isinstance(params, str) or hasattr(params, "ctype") else params
            self._params = list({id(p): p for item in items for p in _members(model, item)}.values())
        if not self._params:
            raise ValueError(
                f"{model.name} has no Param to differentiate by; declare one with mutable=True, "
                "or name a fixed Var."
            )
        self.start = np.array([value_at(param, {}) for param in self._params])
        for k in (~np.isfinite(self.start)).nonzero()[0]:
            if params is not None:
                raise ValueError(f"{self._params[k].name} is not a finite number, so it has no derivative.")
        self._params = [p for p, kept in zip(self._params, np.isfinite(self.start), strict=True) if kept]
        self.start = self.start[np.isfinite(self.start)]
        return self._params

    def fun(self, x: Any, p: Any) -> Any:
        f = np.array(self._problem.fun(x))
        if rows := self._affected(self._rows_of, p):
            before = self._row_values(rows)
            with self._moved(p):
                f[rows] += self._row_values(rows) - before
        return f

    def bounds(self, p: Any) -> tuple[Any, Any]:
        lower, upper = (side.copy() for side in self._problem.bounds)
        with self._moved(p):
            for j in self._affected(self._columns_of, p):
                limits, (low, high) = (
                    self._limits[id(self._variables[j])],
                    declared_bounds(self._variables[j]),
                )
                lower[j] = max([low, *(constant_value(limit.lower) for limit in limits)])
                upper[j] = min([high, *(constant_value(limit.upper) for limit in limits)])
        return lower, upper

    def _affected(self, users: dict[int, list[int]], p: Any) -> list[int]:
        return sorted({user for k in (p != self.start).nonzero()[0] for user in users[id(self._params[k])]})

    def _moved(self, p: Any) -> AbstractContextManager[None]:
        changed = (p != self.start).nonzero()[0]
        return moved([self._params[k] for k in changed], p[changed].tolist())

    def _row_values(self, rows: list[int]) -> Any:
        known: dict[int, float] = {}
        sources = [self._sources[i] for i in rows]
        sides = np.array([constant_value(_right_side(source)) for source in sources])
        return [value_at(source.body, known) for source in sources] - np.where(
            np.abs(sides) == inf, 0.0, sides
        )


def _right_side(source: Pair | Row) -> Any:
    if isinstance(source, Pair):
        return 0.0
    return source.upper if constant_value(source.lower) == -inf else source.lower


def _mutable_params(model: Any) -> Iterator[Any]:
    for component in model.component_objects(Param):
        if component.mutable:
            yield from component.sparse_values()


def _members(model: Any, item: Any) -> list[Any]:
    component = model.find_component(item) if isinstance(item, str) else item
    kind = getattr(component, "ctype", None)
    members = (
        [] if kind not in (Param, Var) else component.values() if component.is_indexed() else [component]
    )
    members = [member for member in members if kind is Param or member.fixed]
    if kind is not Param and not members:
        name = getattr(item, "name", item)
        raise ValueError(f"{name!r} is not a mutable Param or a fixed Var of {model.name}.")
    if kind is Param and not component.parent_component().mutable:
        raise ValueError(f"{component.name} is not mutable, so the conditions hold only its value.")
    if component.model() is not model.model():
        raise ValueError(f"{component.name} belongs to another model than {model.name}.")
    return members
