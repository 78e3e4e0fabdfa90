"""Keep the multipliers of a solve with its agents, as the variables keep their values.

The next solve starts from them, and `sensitivity` and `pair_table` need them. They are stored on the agents,
so that a clone has them too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ._auxiliary import Auxiliary
from ._kkt import Derivation


class Answer(NamedTuple):
    """One agent's part of a solution. Those of shared constraints are kept by the first agent."""

    values: list[float | None]
    constraints: list[Any]
    duals: list[float]


def remember(derivation: Derivation, point: dict[int, float], loaded: bool) -> None:
    """Keep the multipliers at `point`. Unless `loaded`, they count once the variables have its values."""
    answers = [
        Answer([point.get(id(variable), variable.value) for variable in program.variables], [], [])
        for program in derivation.programs
    ]
    for constraint, variable, _, owner in derivation.multipliers:
        if isinstance(variable, Auxiliary) and id(variable) in point:
            answers[max(owner, 0)].constraints.append(constraint)
            answers[max(owner, 0)].duals.append(point[id(variable)])
    for program, answer, current in zip(derivation.programs, answers, _current(derivation), strict=True):
        program.agent._answers = (answer, None) if loaded else (current, answer)


def recall(derivation: Derivation) -> None:
    """Give the added multipliers the values that were kept."""
    duals: dict[int, float] = {}
    for answer in _current(derivation):
        if answer is not None:
            duals.update(zip(map(id, answer.constraints), answer.duals, strict=True))
    for constraint, variable, _, _ in derivation.multipliers:
        if isinstance(variable, Auxiliary):
            variable.value = duals.get(id(constraint))


def _current(derivation: Derivation) -> list[Answer | None]:
    """Each agent keeps the answer that was last loaded, and one that the user may have loaded since."""
    kept = [program.agent._answers for program in derivation.programs]
    is_taken = all(
        offered is not None and offered.values == [variable.value for variable in program.variables]
        for program, (_, offered) in zip(derivation.programs, kept, strict=True)
    )
    return [offered if is_taken else loaded for loaded, offered in kept]
