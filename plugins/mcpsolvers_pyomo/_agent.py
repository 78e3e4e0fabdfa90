"""The components with which a model states agents' optimisation problems."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product
from math import prod
from typing import Any, TextIO

from ._compat import plain_slice, require_recent_pyomo

require_recent_pyomo()

from pyomo.core import Block, Constraint, Var  # noqa: E402
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock  # noqa: E402
from pyomo.core.base.component import ModelComponentFactory  # noqa: E402
from pyomo.core.base.constraint import IndexedConstraint, ScalarConstraint  # noqa: E402

from ._model.components import AgentMark, SharedMark  # noqa: E402


class AgentData(BlockData, AgentMark):  # type: ignore[misc]
    """One agent; see `Agent`."""

    _claimed: tuple[Any, ...] = ()
    _priced: tuple[tuple[Any, Any], ...] = ()
    _answers: tuple[Any, Any] = (None, None)

    def owns(self, *variables: Any) -> None:
        """Make the agent choose variables that are declared elsewhere.

        Parameters
        ----------
        *variables : Var, member or slice of one, or iterable of those
            No other agent may own them.

        Raises
        ------
        TypeError
            If an argument is anything else.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.q = pyo.Var([1, 2], ["coal", "gas"])
        >>> m.firm = Agent([1, 2], rule=lambda firm, i: firm.owns(m.q[i, :]))
        """
        self._claimed += tuple(self._variables_in(variables))

    def multiplier(self, constraint: Any, variable: Any) -> None:
        """Make a variable the dual of a constraint, so that other agents can use it as a price.

        It is the derivative of this agent's objective by the constraint's bound, as in a `dual` Suffix.

        Parameters
        ----------
        constraint : Constraint or member of one
            The agent's own, or a `SharedConstraint`.
        variable : Var or member of one
            If `constraint` is indexed, a Var that has its indices.

        Raises
        ------
        TypeError
            If the arguments are not a constraint and a variable, both indexed or both single.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.price, m.operator = pyo.Var(), Agent()
        >>> m.operator.supply = pyo.Var()
        >>> m.operator.balance = pyo.Constraint(expr=m.operator.supply == 5)
        >>> m.operator.multiplier(m.operator.balance, m.price)
        """
        kinds = [getattr(component, "ctype", None) for component in (constraint, variable)]
        if kinds != [Constraint, Var] or constraint.is_indexed() != variable.is_indexed():
            given = " and ".join(str(getattr(item, "name", item)) for item in (constraint, variable))
            raise TypeError(
                f"{self.name}.multiplier takes a Constraint and a Var, both indexed or neither, not {given}."
            )
        self._priced += ((constraint, variable),)

    def owned_variables(self) -> list[Any]:
        """The variables that are declared in the agent or named by `owns`, its multipliers among them."""
        components, blocks = list(self._claimed), [self]
        for block in blocks:  # grows while it is read
            for component in block.component_objects((Var, Block), descend_into=False):
                if component.is_reference():
                    continue
                if component.ctype is Var:
                    components.append(component)
                else:
                    blocks += [member for member in component.values() if not isinstance(member, AgentData)]
        return [member for item in components for member in (item.values() if item.is_indexed() else (item,))]

    def stated_multipliers(self) -> list[tuple[Any, Any]]:
        """Each single constraint that `multiplier` has named, with its variable."""
        pairs = []
        for constraint, variable in self._priced:
            if not constraint.is_indexed():
                pairs.append((constraint, variable))
                continue
            for index, member in constraint.items():
                if index not in variable.index_set():
                    raise ValueError(f"{variable.name} has no member to be the multiplier of {member.name}.")
                pairs.append((member, variable[index]))
        return pairs

    def _variables_in(self, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            # A slice answers to any attribute, so only its class can tell what it is.
            if hasattr(type(item), "is_component_type") and getattr(item, "ctype", None) is Var:
                yield item
            elif (
                isinstance(item, Iterable) and not isinstance(item, str) and not hasattr(type(item), "ctype")
            ):
                yield from self._variables_in(members_of(item))
            else:
                raise TypeError(f"{self.name}.owns takes variables, not {getattr(item, 'name', item)!s}.")


@ModelComponentFactory.register("One agent's optimisation problem in an equilibrium model.")
class Agent(Block):  # type: ignore[misc]
    """A block that holds one agent's optimisation problem: a firm, a consumer, an operator.

    The agent has one active `Objective`. It chooses the variables that are declared in it or named by
    ``owns``, subject to the constraints in it, and takes all other variables as given. The solvers derive
    its KKT conditions. ``multiplier`` makes the dual of a constraint a variable of the model.

    Parameters
    ----------
    *index_sets : Set or iterable
        There is one agent for each index; without any, a single one.
    rule : callable, optional
        ``rule(agent, *index)`` declares an agent's components.
    **keywords
        As for `pyomo.environ.Block`.

    Methods
    -------
    owns(*variables)
        Make the agent choose variables that are declared elsewhere.
    multiplier(constraint, variable)
        Make a variable the dual of a constraint.
    print_conditions(model, file=None)
        Print the conditions that are derived from a model's agents.

    See Also
    --------
    SharedConstraint

    Notes
    -----
    KKT conditions are only necessary. An agent whose second-order condition fails is moved to a better
    response; if none leads to an equilibrium, the result is not optimal.
    A Suffix ``dual`` gets the derivative of each agent's objective by the bounds of its constraints.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.q = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    >>> def firm(agent, i):
    ...     agent.owns(m.q[i])
    ...     agent.profit = pyo.Objective(expr=(9 - m.q[1] - m.q[2]) * m.q[i], sense=pyo.maximize)
    >>> m.firm = Agent([1, 2], rule=firm)
    >>> _ = pyo.SolverFactory("mcpsolve").solve(m)
    >>> round(m.q[1].value, 6)
    3.0
    """

    _ComponentDataClass = AgentData

    def __new__(cls, *index_sets: Any, **keywords: Any) -> Any:
        chosen = cls if cls is not Agent else IndexedAgent if index_sets else ScalarAgent
        return super().__new__(chosen)

    @staticmethod
    def print_conditions(model: Any, file: TextIO | None = None) -> None:
        """Print the conditions that are derived from a model's agents.

        Parameters
        ----------
        model : ConcreteModel or Block
            It is not changed, and need not be solved.
        file : file-like, optional
            Where to print; by default on the screen.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.x, m.agent = pyo.Var(bounds=(0, None)), Agent()
        >>> m.agent.owns(m.x)
        >>> m.agent.cost = pyo.Objective(expr=m.x**2 - 4 * m.x)
        >>> Agent.print_conditions(m)
        agent minimises agent.cost
          agent.d(x):  2*x - 4 >= 0  complements  x >= 0
        """
        from ._translate.statement import derived_conditions

        print(derived_conditions(model), file=file)


class ScalarAgent(AgentData, Agent, ScalarBlock):  # type: ignore[misc]
    def __init__(self, *index_sets: Any, **keywords: Any) -> None:
        ScalarBlock.__init__(self, *index_sets, **keywords)


class IndexedAgent(Agent, IndexedBlock):  # type: ignore[misc]
    pass


@ModelComponentFactory.register("A constraint that binds several agents, with one multiplier for all.")
class SharedConstraint(Constraint, SharedMark):  # type: ignore[misc]
    """A constraint that binds every agent whose variables are in it, with one multiplier for all.

    The solution is then the variational equilibrium, in which all pay one price for a common resource.

    Parameters
    ----------
    *index_sets : Set or iterable
        There is one constraint for each index; without any, a single one.
    expr : relational expression, optional
        An equation, an inequality or a range.
    rule : callable, optional
        ``rule(block, *index)`` returns that expression.
    **keywords
        As for `pyomo.environ.Constraint`.

    See Also
    --------
    Agent

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.emissions = pyo.Var([1, 2])
    >>> m.cap = SharedConstraint(expr=m.emissions[1] + m.emissions[2] <= 100)
    """

    def __new__(cls, *index_sets: Any, **keywords: Any) -> Any:
        if cls is SharedConstraint:
            cls = IndexedSharedConstraint if index_sets else ScalarSharedConstraint
        return super().__new__(cls)


class ScalarSharedConstraint(ScalarConstraint, SharedConstraint):  # type: ignore[misc]
    pass


class IndexedSharedConstraint(IndexedConstraint, SharedConstraint):  # type: ignore[misc]
    pass


def members_of(items: Iterable[Any]) -> Iterable[Any]:
    """What iterating over `items` gives. A plain slice of a product of sets is looked up instead.

    Pyomo would search the whole Var, which takes quadratic time if thousands of agents each own a slice.
    """
    if (sliced := plain_slice(items)) is None:
        return items
    component, fixed, width = sliced
    factors = list(component.index_set().subsets())
    if len(factors) < 2 or not all(factor.isfinite() and isinstance(factor.dimen, int) for factor in factors):
        return items
    if sum(factor.dimen for factor in factors) != width:
        return items
    choices, offset = [], 0
    for factor in factors:
        choices.append(
            _matching(factor, {k: fixed[offset + k] for k in range(factor.dimen) if offset + k in fixed})
        )
        offset += factor.dimen
    if prod(map(len, choices)) > len(component):  # a Var that has few of its possible members
        return items
    indices = (sum(parts, ()) for parts in product(*choices))
    return [component[index] for index in indices if index in component]


def _matching(factor: Any, fixed: dict[int, Any]) -> list[tuple[Any, ...]]:
    """The members of a set, as tuples, that have the `fixed` values by position."""
    if len(fixed) == factor.dimen:
        return [tuple(fixed.values())]
    members = (member if factor.dimen > 1 else (member,) for member in factor)
    return [member for member in members if all(member[k] == value for k, value in fixed.items())]
