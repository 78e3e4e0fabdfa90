"""What to say of a model without a numeraire, and of prices that have collapsed for want of one."""

from __future__ import annotations

from .._acceptance.collapse import Collapse, find_collapse
from .._core.records import Outcome
from .._core.status import Status
from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem
from .names import Names


def no_numeraire(names: Names, prices: Vector, numeraire: int) -> str:
    """What is wrong with such a model, and the mend."""
    return (
        f"The model has no numeraire: only the ratios of {names.variables(prices)} are determined, so each "
        f"solution lies on a ray of its multiples. Fix one price, such as {names.variable(numeraire)}."
    )


def collapsed(outcome: Outcome, names: Names, collapse: Collapse) -> Outcome:
    """`outcome` as the failure that it is."""
    advice = no_numeraire(names, collapse.prices, collapse.numeraire)
    message = f"Not solved: the prices have collapsed towards zero, where their rows mean nothing. {advice}"
    return outcome._replace(success=False, status=Status.SUSPECT, message=message, warnings=[advice])


def unless_collapsed(user: UserSystem, outcome: Outcome) -> Outcome:
    """`outcome`, or a failure if its point passes only because its prices have collapsed."""
    collapse = find_collapse(user, outcome.x, outcome.fun) if outcome.success else None
    if collapse is None or not (collapse.is_spurious and collapse.has_ratios):
        return outcome
    return collapsed(outcome, Names(user.problem), collapse)
