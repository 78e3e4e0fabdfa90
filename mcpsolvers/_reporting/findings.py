"""What `diagnose` returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from .._linalg.matrix import Vector
from .names import counted, paragraph
from .pairs import Pairs
from .table import NO_MATH, html_table, text_table

SEVERITIES = ERROR, WARNING, NOTE = ("error", "warning", "note")
_SHOWN_PAIRS = 5


@dataclass(frozen=True, repr=False)
class Finding:
    """One thing that `mcpsolvers.diagnose` noticed.

    Attributes
    ----------
    kind : str
        A fixed word for this kind of finding, such as "numeraire".
    severity : {"error", "warning", "note"}
        Fix an error first. A model with a warning often solves all the same, and a note is information.
    message : str
        The finding in words, with the model's names.
    rows, variables : tuple of int
        The indices involved.
    """

    kind: str
    severity: str
    message: str
    rows: tuple[int, ...] = ()
    variables: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return f"<{self.severity} {self.kind}: {self.message}>"


def finding(
    kind: str, severity: str, message: str, rows: Vector | None = None, variables: Vector | None = None
) -> Finding:
    indices = (() if which is None else tuple(sorted(which.tolist())) for which in (rows, variables))
    return Finding(kind, severity, message, *indices)


class Diagnosis:
    """What `mcpsolvers.diagnose` returns. It prints the findings, and the worst pairs at the point.

    Attributes
    ----------
    findings : tuple of Finding
        The gravest come first.
    """

    def __init__(self, findings: Iterable[Finding], pairs: Pairs, place: str) -> None:
        self.findings = tuple(sorted(findings, key=lambda found: SEVERITIES.index(found.severity)))
        self._pairs, self._place = pairs, place

    @property
    def ok(self) -> bool:
        """Whether there is no error and no warning."""
        return all(found.severity == NOTE for found in self.findings)

    def _headline(self) -> str:
        severities = [found.severity for found in self.findings]
        tally = [counted(severities.count(kind), kind) for kind in SEVERITIES if kind in severities]
        verdict = ", ".join(["no fault found", *tally] if self.ok else tally)
        return f"Checked {counted(len(self._pairs.x), 'pair')} at {self._place}: {verdict}."

    def _residual(self) -> str:
        pairs = self._pairs
        size = pairs.errors.max(initial=0.0)
        if not pairs.violated():
            return f"This point is a solution, with residual {size:.1e}."
        return f"The residual is {size:.1e}, with {counted(pairs.violated(), 'pair')} violated. Worst:"

    def __repr__(self) -> str:
        lines = [self._headline()]
        lines += [paragraph(found.message, f"{found.severity + ':':9}") for found in self.findings]
        lines.append(self._residual())
        if len(worst := self._pairs.worst(_SHOWN_PAIRS)):
            lines.append(text_table(self._pairs, worst, "  "))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from html import escape

        items = "".join(
            f"<li><b>{found.severity}:</b> {escape(found.message)}</li>" for found in self.findings
        )
        worst = self._pairs.worst(_SHOWN_PAIRS)
        table = html_table(self._pairs, worst) if len(worst) else ""
        return (
            f"<div {NO_MATH}><p>{self._headline()}</p><ul>{items}</ul><p>{self._residual()}</p>{table}</div>"
        )
