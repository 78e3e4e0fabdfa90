"""Solutions that can be put into the model that they came from."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

from mcpsolvers._frontend import Outcome
from mcpsolvers._frontend.analysis import Solutions
from mcpsolvers._frontend.studies import Component

from ._model.indexing import components_of
from ._results import confirmed, load_point, solution_warnings
from ._solving import reviewed
from ._translate.translation import Translation, using_pyomo


class ModelSolutions(Solutions):
    """The distinct solutions of a Pyomo model; see `mcpsolvers.find_solutions`."""

    _translation: Translation | None
    # Pickles of earlier releases have none.
    _known_components: Mapping[str, Component] | None = None

    @classmethod
    def of(cls, found: Solutions, translation: Translation) -> ModelSolutions:
        solutions: ModelSolutions = cls._like(found)
        solutions._translation = translation
        with using_pyomo():
            solutions._review(translation)
            solutions._known_components = components_of(translation.variables)
        return solutions

    def _components(self) -> Mapping[str, Component]:
        return self._known_components or super()._components()

    def _review(self, translation: Translation) -> None:
        """Put each solution to the checks that `solve` makes on its answer."""
        found = self[:]
        self.clear()
        for result in found:
            outcome = confirmed(translation, Outcome(**{name: result[name] for name in Outcome._fields}))
            outcome = reviewed(translation.instance, outcome)[0]
            if not outcome.success:
                self.complete = False
                self._warn(f"one of these points is left out. {outcome.message}")
                continue
            for caution in solution_warnings(translation, outcome):
                result.update(
                    warnings=[*result.warnings, caution], message=f"{result.message} Warning: {caution}"
                )
                self._warn(f"solution {len(self)}: {caution}")
            self.append(result)

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        self.message += f" Warning: {text}"
        logging.getLogger("pyomo.mcpsolvers").warning("find_solutions: %s", text)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, but not the model."""
        return {**vars(self), "_translation": None}

    def load(self, k: int) -> None:
        """Give the model's variables the values of solution `k`, and fill its `dual` Suffix.

        Parameters
        ----------
        k : int
            The position in this list.

        Raises
        ------
        IndexError
            If there is no such solution.
        ValueError
            If the solutions have been pickled, which parts them from the model.
        """
        if not -len(self) <= k < len(self):
            raise IndexError(f"there is no solution {k}; {len(self)} were found")
        if self._translation is None:
            raise ValueError("a copy of the solutions has no model to load into")
        with using_pyomo():
            load_point(self._translation, self[k].x)
