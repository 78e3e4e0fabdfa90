"""What stages of the default method have found out about a model, for the message after a failure."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..._core.driver import Run
from ..._linalg.matrix import Vector
from ..._model.inputs import label

# A variable is named if it is still moving, and has changed by this factor since the start.
_NOTABLE_RATIO = 2.0
_NAMES_SHOWN = 3
# The names of a large model are made on demand, so only this many are read.
_NAMES_READ = 1000


def note_end_of_path(run: Run, fraction: float, has_turned: bool, earlier: Vector, last: Vector) -> None:
    """Continuation found solutions for this fraction of the shock. Its path ended with these two points."""
    start, earlier, last = (np.abs(run.system.to_user(x)) for x in (run.x0, earlier, last))
    percent = min(max(round(100 * fraction), 1), 99)
    text = f"Taking the start as the solution before a shock, about {percent}% of that shock has a solution"
    text += ", and there the path of solutions turns back." if has_turned else ", but no more was found."
    for verb, sign in (("Collapsing", -1), ("Growing", 1)):
        rates = np.nan_to_num(sign * np.log(last / earlier))
        is_notable = (start > 0) & (sign * np.log(last / start) > np.log(_NOTABLE_RATIO)) & (rates >= 0)
        if len(moving := is_notable.nonzero()[0]):
            text += f" {verb} there: {_some_names(run, moving[np.argsort(-rates[moving], kind='stable')])}."
    run.driver.notes.append(text)


def note_unsolved_block(run: Run, number: int, count: int, variables: Vector) -> None:
    """`variables` are those of the run's system, the worst first."""
    # Presolve only drops variables, so this finds the user's number of each that is left.
    in_user = run.system.from_user(np.arange(run.driver.user.n))[variables]
    run.driver.notes.append(
        f"The model splits into {count} blocks, each depending only on earlier ones. The first that was "
        f"not solved is block {number}, of {len(variables)} variables such as {_some_names(run, in_user)}."
    )


def _some_names(run: Run, variables: Vector) -> str:
    """The first few, with one of each indexed variable before a second of any."""
    seen, ranks = Counter[str](), {}
    for index in variables[:_NAMES_READ]:
        name = label(run.driver.user.problem.names, int(index))
        stem = name.partition("[")[0]
        ranks[name] = seen[stem]
        seen[stem] += 1
    return ", ".join(sorted(ranks, key=ranks.__getitem__)[:_NAMES_SHOWN])
