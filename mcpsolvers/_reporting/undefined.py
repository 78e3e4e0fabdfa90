"""One watched evaluation of the user's F, and sentences that say why it is undefined."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np

from .._core.inputs import as_vector
from .._core.user_system import UserSystem, is_domain_error
from .._linalg.matrix import Vector
from .names import Names

_SHOWN_CAUSES = 3


class Evaluation(NamedTuple):
    f: Vector
    """Not finite in the undefined rows; NaN throughout after an exception."""
    exception: str
    events: list[str]
    """NumPy's floating-point errors, each with its operation and line."""


class _Events(list[str]):
    """What `np.errstate` logs to."""

    def write(self, message: str) -> None:
        if len(self) < _SHOWN_CAUSES:
            from traceback import extract_stack

            event = message.removeprefix("Warning: ").strip() + _place(extract_stack(limit=2)[0])
            if event not in self:
                self.append(event)


def _place(frame: Any) -> str:
    code = f": `{frame.line[:120]}`" if frame.line else ""
    return f" ({os.path.basename(frame.filename)}, line {frame.lineno}{code})"


def evaluate(user: UserSystem, x: Vector) -> Evaluation:
    """F at x, keeping the rows that are defined. Only a domain error is caught."""
    events = _Events()
    user.calls.nfev += 1
    try:
        with np.errstate(all="log", under="ignore", call=events):
            value = user.problem.fun(x.copy())
    except (ArithmeticError, ValueError) as error:
        if not is_domain_error(error):
            raise
        from traceback import extract_tb

        place = _place(extract_tb(error.__traceback__)[-1])
        return Evaluation(np.full(user.n, np.nan), f"{type(error).__name__}: {error}{place}", events)
    if not isinstance(value, tuple) and np.iscomplexobj(value) and not hasattr(value, "toarray"):
        value = np.asarray(value)
        if value.imag.any():
            events.append("a value is complex")
        value = np.where(value.imag == 0, value.real, np.nan)
    f = as_vector(value, "the value of fun")
    if f.size != user.n:
        raise ValueError(f"fun returned {f.size} values for {user.n} variables")
    return Evaluation(f, "", events)


def why_undefined(user: UserSystem, x: Vector, evaluation: Evaluation | None = None) -> str:
    """Sentences that name the rows and the operation that fail at x."""
    if causes := stated_causes(user, x):
        return causes
    f, exception, events = evaluation or evaluate(user, x)
    if exception:
        return f"F raised {exception}."
    rows = (~np.isfinite(f)).nonzero()[0]
    if not len(rows):
        return ""
    kinds = sorted(str(value) for value in np.unique(f[rows]))
    listing = Names(user.problem).rows(rows)
    text = f"{listing} {'is' if len(rows) == 1 else 'are'} {' or '.join(kinds).replace('nan', 'NaN')}"
    return text + (f": {'; '.join(events)}." if events else ".")


def stated_causes(user: UserSystem, x: Vector) -> str:
    """What a problem that knows its own expressions says about x."""
    explain = user.problem.explain
    causes = [] if explain is None else explain(x.copy())
    sentences = [cause.rstrip(".") + "." for cause in causes[:_SHOWN_CAUSES]]
    if len(causes) > _SHOWN_CAUSES:
        sentences.append("More rows fail too.")
    return " ".join(sentences)
