"""Make a model from expressions given as nested tuples."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._arrays import Array, distinct, offsets
from ._contents import Contents, Terms
from ._errors import quoted
from ._evaluate.operators import OPERATORS
from ._header import Header
from ._model import Model, checked_integers, checked_names, checked_vector, with_data
from ._tape import ADD, ARITY, CONSTANT, COUNTED, DEFINED, NEGATE, ROW, SUBTRACT, SUM, VARIABLE, Tape

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Where several operators share a name, the lowest code is the general one.
OPCODES = {OPERATORS[op].name: op for op in sorted(OPERATORS, reverse=True)}
OPCODES.update({"+": ADD, "-": SUBTRACT, "neg": NEGATE, "sum": SUM})

Token = tuple[int, float]


class Built(NamedTuple):
    """A model, and the order that the format demanded: ``model.x0 == x0[variable_order]``."""

    model: Model
    variable_order: Array
    row_order: Array


def build(
    rows: Iterable[Any],
    *,
    x0: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    partners: ArrayLike | None = None,
    row_lower: ArrayLike = 0.0,
    row_upper: ArrayLike = 0.0,
    variable_names: Sequence[str] | None = None,
    row_names: Sequence[str] | None = None,
    keep_variable_order: bool = False,
) -> Built:
    """Make a model from expressions.

    Parameters
    ----------
    rows : iterable
        The row bodies. An expression is a number, ``("x", j)`` for variable j, or a tuple of an
        operator's name and its operands, such as ``("+", ("exp", ("x", 0)), -2)``, to any depth.
        A tuple object that is used more than once becomes a defined variable.
    x0 : array_like, shape (n,)
        The start.
    lower, upper : array_like
        Bounds of the variables.
    partners : array_like of int, optional
        By row: the variable that it is complementary to, or -1.
    row_lower, row_upper : array_like
        Bounds of the rows without a partner; by default these are equations.
    variable_names, row_names : sequence of str, optional
        Names for messages, and for the .col and .row files.
    keep_variable_order : bool
        Leave the variables in place, by declaring all up to the last nonlinear one as nonlinear.

    Returns
    -------
    model : Model
        The compiled model, in the order that the format needs.
    variable_order, row_order : ndarray of int
        The format wants what is nonlinear first. Variable k of the model is the caller's
        ``variable_order[k]``, and row k the caller's ``row_order[k]``.

    Raises
    ------
    ValueError
        If an expression or an array is malformed.
    """
    rows = list(rows)
    n, m = np.size(x0), len(rows)
    if not n:
        raise ValueError("x0 is empty, but a model needs a variable")
    forest = _Forest(rows, n)
    bodies, linear = zip(*map(forest.split, rows), strict=True) if rows else ((), ())
    is_linear_row = np.array([len(body) == 1 and body[0][0] == CONSTANT for body in bodies], bool)
    row_order = is_linear_row.argsort(kind="stable")
    tape = _make_tape(forest.definitions, [bodies[i] for i in row_order])
    leaves = (tape.ops == VARIABLE) & (tape.values < n)
    is_linear = np.bincount(tape.values[leaves].astype(np.intp), minlength=n) == 0
    if keep_variable_order:
        is_linear = np.logical_and.accumulate(is_linear[::-1])[::-1]
    order = is_linear.argsort(kind="stable")
    position = order.argsort()
    tape.values[leaves] = position[tape.values[leaves].astype(np.intp)]

    header = Header(n, m, n_nonlinear_rows=m - int(is_linear_row.sum()))._replace(
        nonlinear_variables=(n - int(is_linear.sum()), 0, 0), defined=(0, len(forest.definitions), 0, 0, 0)
    )
    pairs = checked_integers("partners", -1 if partners is None else partners, m, -1, n - 1)[row_order]
    by_variable = {"x0": x0, "lower": lower, "upper": upper}
    by_row = {"row_lower": row_lower, "row_upper": row_upper}
    data = {key: checked_vector(key, value, n)[order] for key, value in by_variable.items()}
    data |= {key: checked_vector(key, value, m)[row_order] for key, value in by_row.items()}
    data["partners"] = np.where(pairs >= 0, position[pairs], -1)
    terms = _make_terms([linear[i] for i in row_order], position), _make_terms([], position)
    contents = Contents(header, tape, *terms, **data, partner_flags=pairs, suffixes=())
    names = _ordered("variable_names", variable_names, order), _ordered("row_names", row_names, row_order)
    return Built(Model(with_data(contents, data), *names), order, row_order)


def _ordered(what: str, names: Sequence[str] | None, order: Array) -> list[str] | None:
    checked = checked_names(what, names, len(order))
    return checked and [checked[k] for k in order.tolist()]


def _make_tape(definitions: list[list[Token]], bodies: list[list[Token]]) -> Tape:
    expressions = definitions + bodies
    tokens = np.array([token for expression in expressions for token in expression], float).reshape(-1, 2)
    starts = offsets(np.array([len(expression) for expression in expressions], np.intp))
    kinds = np.array([DEFINED, ROW], np.uint8).repeat([len(definitions), len(bodies)])
    indices = np.concatenate([np.arange(len(definitions)), np.arange(len(bodies))])
    return Tape(tokens[:, 0].astype(np.uint8), tokens[:, 1].copy(), starts, kinds, indices, 0 * indices)


def _make_terms(rows: list[list[tuple[int, float]]], position: Array) -> Terms:
    owners = np.arange(len(rows), dtype=np.intp).repeat([len(row) for row in rows] or 0)
    pairs = np.array([term for row in rows for term in row], float).reshape(-1, 2)
    keys, places = distinct(owners * len(position) + position[pairs[:, 0].astype(np.intp)])
    owners, columns = np.divmod(keys, len(position))
    return Terms(
        owners.astype(np.int32), columns.astype(np.int32), np.bincount(places, pairs[:, 1]).astype(float)
    )


class _Forest:
    """Checks the rows, finds the tuples that they share, and turns expressions into tokens."""

    def __init__(self, rows: list[Any], n: int) -> None:
        self.defined: dict[int, int] = {}  # from a tuple's id to its index as a variable
        self.definitions: list[list[Token]] = []
        uses: dict[int, int] = {}
        finished = []  # operands before their users
        for number, row in enumerate(rows):
            stack = [(row, False)]
            while stack:
                node, is_finished = stack.pop()
                if is_finished:
                    finished.append(node)
                elif id(node) in uses:
                    uses[id(node)] += 1
                elif _is_operation(node, n, number):
                    uses[id(node)] = 1
                    stack += [(node, True), *((operand, False) for operand in node[1:])]
        for node in finished:
            if uses[id(node)] > 1:
                self.definitions.append(self.tokens(node))
                self.defined[id(node)] = n + len(self.defined)

    def tokens(self, root: Any) -> list[Token]:
        result: list[Token] = []
        stack = [root]
        while stack:
            node = stack.pop()
            if not isinstance(node, tuple):
                result.append((CONSTANT, node))
            elif node[0] == "x" or id(node) in self.defined:
                result.append((VARIABLE, node[1] if node[0] == "x" else self.defined[id(node)]))
            else:
                result.append((OPCODES[node[0]], len(node) - 1))
                stack += node[:0:-1]
        return result

    def split(self, row: Any) -> tuple[list[Token], list[tuple[int, float]]]:
        """The tokens of a row's nonlinear part and constant, and its linear terms."""
        constant, linear, parts = 0.0, [], []
        stack = [(row, 1.0)]
        while stack:
            node, factor = stack.pop()
            if not isinstance(node, tuple):
                constant += factor * float(node)
            elif node[0] == "x":
                linear.append((node[1], factor))
            elif id(node) not in self.defined and (terms := _linear_terms(node)):
                stack += [(operand, factor * weight) for operand, weight in reversed(terms)]
            else:
                parts.append(self.tokens(node if factor == 1 else ("*", factor, node)))
        if math.isnan(constant):
            raise ValueError("the constants of a row add up to NaN")
        if constant or not parts:
            parts.append([(CONSTANT, constant)])
        head: list[Token] = [(SUM, len(parts))] if len(parts) > 1 else []
        return head + [token for part in parts for token in part], linear


def _linear_terms(node: tuple[Any, ...]) -> list[tuple[Any, float]]:
    """The operands and their weights, if the operation is linear."""
    name, first, last = node[0], node[1], node[-1]
    if name in ("+", "sum"):
        return [(operand, 1.0) for operand in node[1:]]
    if name in ("-", "neg"):
        return [(first, 1.0), (last, -1.0)][name == "neg" :]
    if name == "*" and not isinstance(first, tuple) and math.isfinite(first):
        return [(last, float(first))]
    if name in ("*", "/") and not isinstance(last, tuple) and 1e-300 < abs(last) < math.inf:
        return [(first, float(last) if name == "*" else 1 / float(last))]
    return []


def _is_operation(node: Any, n: int, row: int) -> bool:
    """Check one node; tell whether it has operands."""
    if not isinstance(node, tuple) or not node or not isinstance(node[0], str):
        if not isinstance(node, float | numbers.Real) or math.isnan(node):
            found = "a tuple without a name" if isinstance(node, tuple) else quoted(str(node))
            raise ValueError(f"row {row}: expected a number or a tuple (name, operand, ...), found {found}")
        return False
    name, count = node[0], len(node) - 1
    if name == "x":
        if count != 1 or not isinstance(node[1], int | numbers.Integral) or not 0 <= int(node[1]) < n:
            raise ValueError(f'row {row}: a variable is ("x", j) with j from 0 to {n - 1}')
        return False
    if name not in OPCODES:
        raise ValueError(f"row {row}: unknown operator {quoted(name)}; known are {' '.join(sorted(OPCODES))}")
    arity = ARITY[OPCODES[name]]
    if count != arity and not (arity == COUNTED and count):
        raise ValueError(f"row {row}: {name!r} cannot take {count} operand(s)")
    if name == "piecewise":
        is_variable = isinstance(node[-1], tuple) and node[-1][:1] == ("x",)
        if count < 4 or count % 2 or not is_variable or any(isinstance(item, tuple) for item in node[1:-1]):
            raise ValueError(f"row {row}: 'piecewise' takes slope, breakpoint, ..., slope and a variable")
    return True
