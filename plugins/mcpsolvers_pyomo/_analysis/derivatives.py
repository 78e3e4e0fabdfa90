"""Derivatives of a solved model's variables with respect to its Params."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._compat import require_recent_pyomo
from .._model.values import Auxiliary

if TYPE_CHECKING:
    from mcpsolvers._frontend.analysis import Sensitivity

    from .._translate.translation import Translation


def sensitivity(model: Any, params: Any = None, *, tol: float | None = None) -> ModelSensitivity:
    """Differentiate a solved model's variables with respect to mutable Params, leaving the model as it is.

    Parameters
    ----------
    model : ConcreteModel or Block
        Its variables must hold a solution; any other values are a ValueError.
    params : Param, str or iterable of them, optional
        Mutable Params, members of them, or their names. By default all that occur in the conditions,
        constraints and bounds with a finite value.
    tol : float, optional
        As for `mcpsolvers.sensitivity`.

    Returns
    -------
    ModelSensitivity
        ``result[variable, param]``, by component or by name; ``to_dict()``; ``forward({name: change})``
        and ``adjoint({name: weight})``; ``dxdp`` with the names ``variables`` and ``params``;
        ``success``, ``message``, ``singular`` and ``degenerate``.

    Warns
    -----
    OptimizeWarning
        If a pair is degenerate or the system is singular. ``success`` is then false.
    """
    require_recent_pyomo()
    from mcpsolvers._frontend.analysis import Flat, ParametricProblem, differentiate

    from .._translate.translation import translate
    from .parametric import MovedModel

    translation = translate(model)
    problem, moved = translation.problem, MovedModel(translation)
    names = [param.name for param in moved.choose(model, params)]
    stated = {"jac": lambda x, p: problem.jac(x), "equations": problem.equations, "names": problem.names}
    family = ParametricProblem(moved.fun, moved.bounds, (), None, stated)
    result = differentiate(family, problem.x0, Flat(moved.start, names), tol)
    return ModelSensitivity(result, translation, names)


class ModelSensitivity:
    """``result[variable, param]`` is a derivative; each may be a component or its name.

    Attributes
    ----------
    variables, params : list of str
        The names of the rows and columns of `dxdp`. Fixed variables are left out.
    success, message, singular
        As for `mcpsolvers.sensitivity`.
    degenerate : list of str
        The variables of the degenerate pairs.
    """

    def __init__(self, result: Sensitivity, translation: Translation, params: list[str]) -> None:
        labels = translation.problem.names or ()
        self._result = result
        self._rows = {v.name: j for j, v in enumerate(translation.variables) if not isinstance(v, Auxiliary)}
        self._columns = {name: k for k, name in enumerate(params)}
        self.variables, self.params = list(self._rows), params
        self.success, self.message, self.singular = result.success, result.message, result.singular
        self.degenerate = [labels[j] for j in result.degenerate.nonzero()[0].tolist()]

    def __repr__(self) -> str:
        return repr(self._result)

    def __getitem__(self, key: tuple[Any, Any]) -> float:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise KeyError("index a sensitivity as result[variable, param]")
        return float(self._result.dxdp[self._row(key[0]), self._column(key[1])])

    @property
    def dxdp(self) -> Any:
        """All the derivatives, as an array."""
        return self._result.dxdp[list(self._rows.values())]

    def to_dict(self) -> dict[str, dict[str, float]]:
        """``{param: {variable: derivative}}``, which `pandas.DataFrame` takes."""
        columns = zip(self.params, self.dxdp.T.tolist(), strict=True)
        return {name: dict(zip(self.variables, column, strict=True)) for name, column in columns}

    def forward(self, changes: Mapping[Any, float]) -> dict[str, float]:
        """The first-order change of each variable, for ``{name: change}`` or a ComponentMap."""
        direction = [0.0] * len(self.params)
        for param, change in changes.items():
            direction[self._column(param)] += change
        moves = self._result.forward(direction)
        return {name: float(moves[j]) for name, j in self._rows.items()}

    def adjoint(self, weights: Mapping[Any, float]) -> dict[str, float]:
        """The derivative of a weighted sum by each parameter, for ``{name: weight}`` or a ComponentMap."""
        vector = [0.0] * len(self._result.active_mask)
        for variable, weight in weights.items():
            vector[self._row(variable)] += weight
        return dict(zip(self.params, self._result.adjoint(vector).tolist(), strict=True))

    def _row(self, variable: Any) -> int:
        return _position(self._rows, variable, "a free variable of the model")

    def _column(self, param: Any) -> int:
        return _position(self._columns, param, "among the parameters")


def _position(positions: dict[str, int], component: Any, what: str) -> int:
    name = getattr(component, "name", component)
    if name not in positions:
        raise KeyError(f"{name} is not {what}; one of an indexed component needs its index")
    return positions[name]
