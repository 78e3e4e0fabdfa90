"""Pyomo expressions compiled as functions of chosen variables and Params, with exact derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mcpsolvers._frontend.templates import Request, Template

from .._model.values import constant_value, parts
from .._translate.assembly import Array
from .._translate.walk import walk


class CompiledExpressions:
    """All that is not among the `inputs` keeps its present value. NaN stands for undefined.

    So an expression is NaN if it holds a free variable that is no input, or applies to an input a function
    that only Pyomo can evaluate.
    """

    def __init__(self, expressions: Sequence[Any], inputs: Sequence[Any]) -> None:
        self._shape = len(expressions), len(inputs)
        position = {id(item): j for j, item in enumerate(inputs)}
        # A model needs a variable, even if all expressions are constant.
        found = walk(list(expressions), [inputs[0]])
        leaves = [*found.variables, *found.params, *found.others]
        sources = np.array([position.get(id(leaf), -1) for leaf in leaves], dtype=np.intp)
        values = np.array(
            [
                np.nan if any(id(part) in position for part in parts([leaf])) else constant_value(leaf)
                for leaf in leaves
            ]
        )
        # A leaf without a value stays a variable, so that it spoils only its own rows.
        varies, none = ~np.isfinite(values), np.zeros(0, dtype=np.intp)
        compiled = Template(found.circuit).compile(
            Request(
                np.concatenate([values, found.numbers]),
                varies,
                np.zeros(len(leaves), dtype=bool),
                sources >= 0,
                np.arange(len(expressions)),
                none,
                none.astype(bool),
            )
        )
        assert compiled is not None
        self._model, self._sources = compiled.model, sources[compiled.variables]
        self._constants, self._order = values[compiled.variables], compiled.rows.argsort()

    def values(self, inputs: Array) -> Array:
        return np.asarray(self._model.evaluate(self._point(inputs))[self._order])

    def jacobian(self, inputs: Array) -> Any:
        """Sparse, with a column for each input."""
        entries = self._model.jacobian(self._point(inputs))[self._order].tocoo()
        columns = self._sources[entries.col]
        kept = columns >= 0
        return csr_array((entries.data[kept], (entries.row[kept], columns[kept])), shape=self._shape)

    def _point(self, inputs: Array) -> Array:
        return np.where(self._sources >= 0, inputs[self._sources], self._constants)
