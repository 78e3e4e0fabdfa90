"""Trace a row without a value or a derivative back to the operation that is to blame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._arrays import Array, run_starts, where
from ._contents import Contents
from ._evaluate.batches import BatchEvaluator
from ._evaluate.derivatives import make_plan
from ._evaluate.graph import make_graph
from ._evaluate.operators import OPERATORS
from ._tape import LISTS, SUM

_INFIX = ("*", "/", "^", "mod", "div", "less")
_MOST_SHOWN = 6


class Fault(NamedTuple):
    """An operation that fails at a point; ``str(fault)`` says so in a sentence.

    Attributes
    ----------
    row : int
        The row's index, from 0.
    operation : str
        Its name, such as "log" or "/". It is "sum" also for linear terms and constant factors.
    arguments : tuple of float
        The values of the operation's operands.
    derivative : bool
        True if the row has a value and only its derivative is missing.
    row_name : str
        The row's name, as messages give it.
    variables : tuple of int
        The first few variables on which the arguments depend.
    """

    row: int
    operation: str
    arguments: tuple[float, ...]
    derivative: bool
    row_name: str
    variables: tuple[int, ...]

    @property
    def expression(self) -> str:
        """The operation with its arguments, such as ``log(-1)``."""
        shown = [f"{argument:.6g}" for argument in self.arguments[:_MOST_SHOWN]]
        if self.operation in _INFIX:
            return f" {self.operation} ".join(f"({text})" if text[0] == "-" else text for text in shown)
        return f"{self.operation}({', '.join(shown + ['...'] * (len(self.arguments) > _MOST_SHOWN))})"

    def __str__(self) -> str:
        problem = "has no finite derivative" if self.derivative else "cannot be evaluated"
        return f"{self.row_name}: {self.expression} {problem}"


def explain(
    contents: Contents, names: list[str] | None, x: Array, values: Array, slopes: Array, limit: int | None
) -> list[Fault]:
    """See `Model.explain`. `values` and `slopes` are the rows and the Jacobian's entries at x."""
    no_value = ~np.isfinite(values)
    rows = contents.jacobian.rows[~np.isfinite(slopes)]
    rows = rows[run_starts(rows)]
    rows = np.concatenate([where(no_value), rows[~no_value[rows]]])[:limit]
    if not rows.size:
        return []
    with np.errstate(all="ignore"):
        tracer = _Tracer(contents, names, x)
        return [tracer.fault(row, not no_value[row]) for row in rows.tolist()]


class _Tracer:
    def __init__(self, contents: Contents, names: list[str] | None, x: Array) -> None:
        self.jacobian, self.names, self.n = contents.jacobian, names, len(x)
        self.graph = make_graph(contents.tape, self.n)
        plan = make_plan(self.graph, contents.jacobian)
        self.values = BatchEvaluator(self.graph, plan).forward(x, careful=True).values

    def fault(self, row: int, derivative: bool) -> Fault:
        edge = self.graph.first_edge[-1] + row
        root = int(self.graph.slots[edge])
        slot = self.missing_slope(root) if derivative else self.missing_value(root)
        name = self.names[row] if self.names else f"_scon[{row + 1}]"
        if slot is not None:
            op = int(self.graph.ops[slot - self.n - 1])
            arguments = tuple(self.operands(slot)[1].tolist())
            operation = "sum" if op == SUM else OPERATORS[op].name
            if operation == "square":
                operation, arguments = "^", (*arguments, 2.0)
            return Fault(row, operation, arguments, derivative, name, self.variables(slot))
        # No single operation fails: the row's own sum overflows, or a variable is not finite.
        own = self.jacobian.rows == row
        columns = self.jacobian.columns[own]
        terms = self.jacobian.coefficients[own] * self.values[columns]
        arguments = (float(self.graph.weights[edge] * self.values[root]), *terms[terms != 0].tolist())
        return Fault(row, "sum", arguments, derivative, name, tuple(columns[:_MOST_SHOWN].tolist()))

    def operands(self, slot: int) -> tuple[Array, Array]:
        """The slots and the values of a node's operands."""
        edges = slice(*self.graph.first_edge[slot - self.n - 1 : slot - self.n + 1])
        slots = self.graph.slots[edges]
        return slots, self.graph.weights[edges] * self.values[slots]

    def slopes(self, slot: int) -> tuple[Array, Array]:
        """A node's partial derivatives, and whether each operand counts at this point."""
        op, (slots, arguments) = int(self.graph.ops[slot - self.n - 1]), self.operands(slot)
        if op == SUM:
            return np.ones(len(slots)), slots != self.n
        operator = OPERATORS[op]
        inputs = (
            self.values[slot : slot + 1],
            *([arguments[:, None]] if op in LISTS else arguments[:, None]),
        )
        slopes = np.concatenate([np.ravel(part(*inputs) if part else 0.0) for part in operator.partials])
        slopes = np.broadcast_to(slopes, slots.shape)
        return slopes, (slots != self.n) & ((slopes != 0) | (not operator.selects))

    def missing_value(self, slot: int) -> int | None:
        """Follow operands without a finite value down to the first operation that has none."""
        found = None
        while slot > self.n and not np.isfinite(self.values[slot]):
            found, (slots, arguments) = slot, self.operands(slot)
            is_bad = np.isnan(arguments) if np.isnan(arguments).any() else np.isinf(arguments)
            if (
                len(slots) == 3
                and not np.isnan(arguments[0])
                and self.graph.ops[slot - self.n - 1] not in LISTS
            ):
                is_bad &= self.slopes(slot)[1]  # of an if, only the branch that is taken
            if not is_bad.any():
                break
            slot = int(slots[is_bad.argmax()])
        return found

    def missing_slope(self, root: int) -> int | None:
        """Search the operations that count for one with a partial derivative that is not finite."""
        stack, seen = [root], {root}
        while stack:
            slot = stack.pop()
            if slot > self.n:
                slopes, counts = self.slopes(slot)
                if not np.isfinite(slopes[counts]).all():
                    return slot
                below = set(self.operands(slot)[0][counts].tolist()) - seen
                seen |= below
                stack += sorted(below)
        return None

    def variables(self, root: int) -> tuple[int, ...]:
        queue, seen, found = [root], {root}, []
        for slot in queue:
            if slot < self.n:
                found.append(slot)
                if len(found) == _MOST_SHOWN:
                    break
            elif slot > self.n:
                below = set(self.operands(slot)[0].tolist()) - seen
                seen |= below
                queue += sorted(below)
        return tuple(sorted(found))
