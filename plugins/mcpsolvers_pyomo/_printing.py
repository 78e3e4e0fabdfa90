"""The conditions that are derived from agents, as text."""

from __future__ import annotations

from collections import defaultdict
from math import inf
from typing import Any

from ._assembly import EVERYBODY
from ._components import active_components
from ._kkt import Stationarity
from ._rows import Pair, Row, declared_bounds, name_of
from ._statement import Statement


def derived_conditions(model: Any) -> str:
    """One line for each condition, grouped by agent."""
    components = active_components(model)
    if not components.programs:
        raise ValueError(f"{model.name} has no active Agent.")
    statement = Statement(components)
    derivation = statement.derivation
    owner_of = {id(entry.constraint): entry.owner for entry in derivation.multipliers}
    lines = defaultdict(list)
    sources: list[Pair | Row] = [*statement.pairs, *statement.rows]
    for source in sources:
        if isinstance(source.origin, Stationarity):
            if not source.partner.fixed:
                lower, upper = declared_bounds(source.partner)
                lines[derivation.owners[id(source.partner)]].append(_line(source, lower, upper))
        elif id(source.origin) in owner_of:
            limits = (source.lower, source.upper) if isinstance(source, Pair) else (-inf, inf)
            lines[owner_of[id(source.origin)]].append(_line(source, *limits))
    text = []
    for number, (agent, (objective,), *_) in enumerate(components.programs):
        verb = "minimises" if objective.is_minimizing() else "maximises"
        text += [f"{agent.name} {verb} {objective.name}", *lines[number]]
    if lines[EVERYBODY]:
        text += ["shared constraints", *lines[EVERYBODY]]
    return "\n".join(text)


def _line(source: Pair | Row, lower: Any, upper: Any) -> str:
    name, f = source.partner.name, source.body
    low, high = (f"{bound:g}" if isinstance(bound, (int, float)) else str(bound) for bound in (lower, upper))
    if low == "-inf":
        sides = (f"{f} == 0", f"{name} free") if high == "inf" else (f"{f} <= 0", f"{name} <= {high}")
    else:
        sides = (f"{f} >= 0", f"{name} >= {low}") if high == "inf" else (str(f), f"{low} <= {name} <= {high}")
    return f"  {name_of(source)}:  {sides[0]}  complements  {sides[1]}"
