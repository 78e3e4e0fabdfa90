"""From a Pyomo model as it now stands to a Problem, and the way back."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from mcpsolvers._frontend import ModelError, ModelProblem
from mcpsolvers._frontend.templates import UndefinedConstantError

from ._assembly import ROW, assemble
from ._compilation import Compilation
from ._components import Components, active_components
from ._private import function_name
from ._rows import Pair, Row, name_of
from ._transformed import refuse_rescaled
from ._values import free_variables, parts, undefined_constant
from ._walk import is_readable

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

    def released(self) -> list[Pair | Row]:
        """The conditions and agents' constraints that are left out because their partner is fixed."""
        blueprint = self.compilation.blueprint
        left_out = blueprint.kinds <= ROW
        left_out[self.instance.compiled.rows] = False
        left_out &= np.append(blueprint.ownership.variables < 0, True)[blueprint.partners]
        return [self.compilation.sources[i] for i in np.flatnonzero(left_out).tolist()]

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
