"""Solutions that can be put into the model that they came from."""

from __future__ import annotations

import logging
from typing import Any

from mcpsolvers._frontend.studies import Solutions

from ._curvature import second_order_warnings
from ._results import load_point
from ._translation import Translation, using_pyomo


class ModelSolutions(Solutions):
    """The distinct solutions of a Pyomo model; see `mcpsolvers.find_solutions`."""

    _translation: Translation | None

    @classmethod
    def of(cls, found: Solutions, translation: Translation) -> ModelSolutions:
        solutions: ModelSolutions = cls._like(found)
        solutions._translation = translation
        for k, result in enumerate(solutions):
            for doubt in second_order_warnings(translation.instance, result.x, result.fun):
                result.update(
                    warnings=[*result.warnings, doubt], message=f"{result.message} Warning: {doubt}"
                )
                solutions.warnings.append(f"solution {k}: {doubt}")
                solutions.message += f" Warning: {solutions.warnings[-1]}"
                logging.getLogger("pyomo.mcpsolvers").warning("find_solutions: %s", solutions.warnings[-1])
        return solutions

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, but not the model."""
        return {**vars(self), "_translation": None}

    def load(self, k: int) -> None:
        """Give the model's variables the values of solution `k`, and fill its `dual` Suffix.

        Parameters
        ----------
        k : int

        Raises
        ------
        IndexError
            If there is no such solution.
        """
        if not -len(self) <= k < len(self):
            raise IndexError(f"there is no solution {k}; {len(self)} were found")
        if self._translation is None:
            raise ValueError("a copy of the solutions has no model to load into")
        with using_pyomo():
            load_point(self._translation, self[k].x)
