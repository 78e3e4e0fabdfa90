"""A Pyomo model split into a leader and a follower.

The follower is compiled once. The leader's variables stay among its own, pinned by bounds that are both p, so
its Jacobian has the derivatives by p too.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, maximize
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition
from scipy.optimize import OptimizeResult

from mcpsolvers import Status
from mcpsolvers._frontend import ModelError, Outcome, Prepared, listed
from mcpsolvers._frontend.analysis import Follower, Leader, Output

from .._compat import moved
from .._curvature import improving_directions, no_optimum
from .._model.components import Components, active_components, refuse_rescaled
from .._model.rows import Row, declared_bounds, difference, name_of, negated, read_constraint
from .._model.values import Auxiliary, constant_value, free_variables, parts, value_at
from .._results import confirmed, load_point
from .._solving import reviewed
from .._translate.assembly import Array, Inputs
from .._translate.translation import Compilation, Translation, using_pyomo
from .expressions import CompiledExpressions

_ENDINGS = {
    Status.SOLVED: TerminationCondition.locallyOptimal,
    Status.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.DIVERGED: TerminationCondition.unbounded,
}


class _Pinned(Compilation):
    """The `choices`, which are fixed while it is made and read, become variables with equal bounds."""

    def __init__(self, components: Components, choices: list[Any]) -> None:
        super().__init__(components)
        self._places = [self.place_of[id(v)] for v in choices if id(v) in self.place_of]

    def inputs(self) -> Inputs:
        inputs, places = super().inputs(), self._places
        inputs.fixed[places] = False
        inputs.lower[places] = inputs.upper[places] = inputs.values[places]
        return inputs


class Levels:
    """Nothing but `loaded` changes the model.

    Attributes
    ----------
    sign : float
        -1 if the leader maximises.
    start : ndarray
        The values of the leader's variables, within their bounds.
    """

    def __init__(self, model: Any, variables: Any, constraints: Any, prepared: Prepared) -> None:
        with using_pyomo():
            components = active_components(model)
            self._choices = choices = _leader_variables(model, variables)
            self._position = {id(variable): k for k, variable in enumerate(choices)}
            box = tuple(np.array(list(map(declared_bounds, choices)), dtype=float).T)
            self.start = _start(choices, *box)
            with self._chosen(self.start):
                objective = _leader_objective(components)
                own = self._leader_constraints(model, constraints, components)
                rest = [item for item in components.constraints if id(item) not in own]
                self._components = components._replace(constraints=rest, objectives=[])
                self._translation = self._translated()
                self._find_moving_bounds()
                self.sign = -1.0 if objective.sense == maximize else 1.0
                self.leader = Leader(self._outputs(objective, list(own.values())), box)
        problem = self._translation.problem
        self.follower = Follower(
            problem, prepared, lambda p: None, self._bounds, lambda x, p: np.zeros((len(x), len(p)))
        )

    @contextmanager
    def _chosen(self, p: Any) -> Iterator[None]:
        """Fix the leader's variables at p for a while."""
        were_fixed = [variable.fixed for variable in self._choices]
        try:
            for variable in self._choices:
                variable.fixed = True
            with moved(self._choices, [float(value) for value in p]):
                yield
        finally:
            for variable, was_fixed in zip(self._choices, were_fixed, strict=True):
                variable.fixed = was_fixed

    def _holds_a_choice(self, *expressions: Any) -> bool:
        return any(id(part) in self._position for part in parts(expressions))

    def _leader_constraints(self, model: Any, given: Any, components: Components) -> dict[int, Any]:
        """By id. The leader's variables must be fixed."""
        own: dict[int, Any] = {}
        for item in _components(model, given, Constraint):
            members = list(item.values()) if item.is_indexed() else [item]
            own |= {id(member): member for member in [m for m in members if m.active] or members}
        for program in components.programs:
            for constraint in (*program.constraints, *components.shared):
                if id(constraint) in own:
                    raise ModelError(f"{constraint.name} binds an Agent, so it cannot be the leader's too.")
        for constraint in components.constraints:
            variables = (part for part in parts([constraint.expr]) if part.is_variable_type())
            if all(variable.fixed for variable in variables) and self._holds_a_choice(constraint.expr):
                own[id(constraint)] = constraint
        return own

    def _translated(self) -> Translation:
        components = self._components
        if not (components.conditions or components.constraints or components.programs):
            raise ModelError("The model has no equilibrium: no Complementarity, Agent or other Constraint.")
        refuse_rescaled(components)
        compilation = _Pinned(components, self._choices)
        claims = compilation.statement.derivation.claims
        owners = {
            id(source.partner): name_of(source)
            for source in compilation.sources
            if source.partner is not None
        }
        for variable in self._choices:
            if id(variable) in claims or id(variable) in owners:
                owner = claims[id(variable)].name if id(variable) in claims else owners[id(variable)]
                raise ModelError(f"The leader cannot choose {variable.name}, since {owner} determines it.")
        translation = Translation(components, compilation)
        try:
            _ = translation.problem
        except ModelError as error:
            raise ModelError(
                "The equilibrium must be square once the leader has chosen. Name all the leader's variables, "
                f"and pass its constraints as constraints=[...]. {error}",
                error.code,
            ) from None
        return translation

    def _find_moving_bounds(self) -> None:
        translation = self._translation
        column_of = {id(variable): j for j, variable in enumerate(translation.variables)}
        self._pinned = [k for k, variable in enumerate(self._choices) if id(variable) in column_of]
        self._pinned_columns = [column_of[id(self._choices[k])] for k in self._pinned]
        self._ranges = []
        """The columns whose condition has a leader's variable in a bound, each with that condition."""
        for source in translation.compilation.sources:
            if self._holds_a_choice(source.lower, source.upper):
                if isinstance(source, Row):
                    raise ModelError(
                        f"A bound of {name_of(source)} holds a leader's variable. Write the range as two "
                        "inequalities."
                    )
                if id(source.partner) in column_of:
                    self._ranges.append((column_of[id(source.partner)], source))

    def _bounds(self, p: Array) -> tuple[Array, Array]:
        lower, upper = (side.copy() for side in self._translation.problem.bounds)
        lower[self._pinned_columns] = upper[self._pinned_columns] = p[self._pinned]
        known = dict(zip(self._position, p.tolist(), strict=True))
        for j, source in self._ranges:
            low, high = declared_bounds(source.partner)
            lower[j], upper[j] = (
                max(value_at(source.lower, known), low),
                min(value_at(source.upper, known), high),
            )
        return lower, upper

    def _outputs(self, objective: Any, constraints: list[Any]) -> list[Output]:
        """The objective to minimise, the inequalities as expressions that are not negative, the equations."""
        goal = objective.expr if self.sign > 0 else negated(objective.expr)
        inequalities, equations = [], []
        for constraint in constraints:
            _, lower, body, upper = read_constraint(constraint)
            if constraint.equality:
                equations.append((constraint.name, difference(body, upper)))
                continue
            if constant_value(lower) > -inf:
                inequalities.append((constraint.name, difference(body, lower)))
            if constant_value(upper) < inf:
                inequalities.append((constraint.name, difference(upper, body)))
        groups = [(objective.name, goal)], inequalities, equations
        return [self._output(group, group is equations) for group in groups if group]

    def _output(self, named: list[tuple[str, Any]], is_equality: bool) -> Output:
        # The pinned columns keep their places, but the expressions read the leader's variables from p.
        columns = [object() if id(v) in self._position else v for v in self._translation.variables]
        known = set(map(id, columns))
        for name, expression in named:
            if strays := [v.name for v in free_variables([expression]) if id(v) not in known]:
                raise ModelError(
                    f"{name} holds {listed(strays, np.arange(len(strays)))}, which the equilibrium does not "
                    "determine. Name it among the leader's variables, or fix it."
                )
        m, n = len(self._choices), len(self._translation.problem.x0)
        compiled = CompiledExpressions([expression for _, expression in named], [*self._choices, *columns])

        def jacobians(x: Array, p: Array) -> tuple[Array, Array]:
            both = np.zeros((len(named), m + n))
            both[:, : m + len(columns)] = compiled.jacobian(np.concatenate([p, x])).toarray()
            return both[:, m:], both[:, :m]

        names = [name for name, _ in named]
        return Output(
            names[0], lambda x, p: compiled.values(np.concatenate([p, x])), jacobians, is_equality, names
        )

    def named(self, result: OptimizeResult) -> OptimizeResult:
        """A copy with p and x as dicts."""
        p = {variable.name: float(value) for variable, value in zip(self._choices, result.p, strict=True)}
        pairs = zip(self._translation.variables, result.x.tolist(), strict=False)
        x = {
            v.name: value
            for v, value in pairs
            if not isinstance(v, Auxiliary) and id(v) not in self._position
        }
        return OptimizeResult(result, p=p, x=x)

    def loaded(self, result: OptimizeResult) -> OptimizeResult:
        """Put the result to the checks of a plain solve, and load it."""
        has_point = bool(np.isfinite(result.x).all())
        if has_point:
            with using_pyomo():
                with self._chosen(result.p):
                    translation = Translation(self._components, self._translation.compilation)
                    self._review(translation, result)
                self._load(translation, result)
        elif self._translation.problem.has_surplus:
            result.message += " There are surplus equations. Pass the leader's as constraints=[...]."
        for warning in result.warnings:
            logging.getLogger("pyomo.mcpsolvers").warning("solve_mpec: %s", warning)
        result = self.named(result)
        result.optima = list(map(self.named, result.optima))
        result.solver = SolverResults().solver
        result.solver.status = SolverStatus.ok if result.success else SolverStatus.warning
        result.solver.termination_condition = _ENDINGS.get(result.status, TerminationCondition.other)
        result.solver.message = result.message
        return result

    def _review(self, translation: Translation, result: OptimizeResult) -> None:
        x, f = result.x, translation.problem.fun(result.x)
        outcome = Outcome(
            x, f, True, Status.SOLVED, "", 0, 0, 0, result.residual, np.zeros(len(x)), "", [], [], []
        )
        outcome, warnings = reviewed(translation.instance, confirmed(translation, outcome))
        if not outcome.success:
            result.update(success=False, status=Status.SUSPECT, message=outcome.message)
        elif agents := improving_directions(translation.instance, outcome.x, outcome.fun):
            message = f"Not solved: {no_optimum(translation.instance, agents)}"
            result.update(success=False, status=Status.SUSPECT, message=message)
        for warning in warnings:
            result.update(
                warnings=[*result.warnings, warning], message=f"{result.message} Warning: {warning}"
            )

    def _load(self, translation: Translation, result: OptimizeResult) -> None:
        before = [(variable, variable.value) for variable in (*self._choices, *translation.variables)]
        try:
            for variable, value in zip(self._choices, result.p, strict=True):
                variable.set_value(float(value), skip_validation=True)
            load_point(translation, result.x)
        except BaseException:
            for variable, value in before:
                if not isinstance(variable, Auxiliary):
                    variable.set_value(value, skip_validation=True)
            raise


def _components(model: Any, given: Any, kind: type) -> Iterator[Any]:
    for item in [given] if isinstance(given, str) or hasattr(given, "ctype") else given:
        component = model.find_component(item) if isinstance(item, str) else item
        if type(component).__name__ == "IndexedComponent_slice":
            yield from _components(model, list(component), kind)
        elif getattr(component, "ctype", None) is kind and component.model() is model.model():
            yield component
        else:
            raise ValueError(f"{getattr(item, 'name', item)!r} is not a {kind.__name__} of this model.")


def _leader_variables(model: Any, given: Any) -> list[Any]:
    found: dict[int, Any] = {}
    for item in _components(model, given, Var):
        members = list(item.values()) if item.is_indexed() else [item]
        found |= {id(member): member for member in [m for m in members if not m.fixed] or members}
    if not found:
        raise ValueError("The leader needs at least one variable.")
    for variable in found.values():
        if not variable.is_continuous():
            raise ModelError(f"The leader's variable {variable.name} is discrete; it must be continuous.")
    return list(found.values())


def _start(choices: list[Any], lower: Array, upper: Array) -> Array:
    values = np.array([variable.value or 0.0 for variable in choices], dtype=float)
    for k in (~(np.isfinite(values) & (lower <= upper))).nonzero()[0]:
        raise ModelError(f"{choices[k].name} needs a finite value, and bounds that do not cross.")
    return np.asarray(values.clip(lower, upper))


def _leader_objective(components: Components) -> Any:
    if len(objectives := components.objectives) != 1:
        names = ", ".join(objective.name for objective in objectives[:3])
        found = f"{len(objectives)} ({names})" if names else "none"
        raise ModelError(
            f"The leader needs exactly one active Objective outside every Agent, but has {found}."
        )
    return objectives[0]
