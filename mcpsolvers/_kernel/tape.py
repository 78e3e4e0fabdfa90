"""The rows of a .nl or Pyomo model, and their Jacobian by reverse-mode differentiation.

The model's tokens become instructions v_k = op(v_a, v_b) on an array of slots: the variables, and then one
slot for each constant and instruction. An evaluation keeps both partial derivatives of each instruction. The
gradient of an expression is then one backward sweep over its instructions, which adds adjoint(v_k) dv_k/dv_a
to the adjoint of v_a (Griewank and Walther, 2008). A defined variable is an expression too, and passes its
finished gradient on to those that use it.

The same partials give a running error bound, e_k = |dv_k/dv_a| e_a + |dv_k/dv_b| e_b + |v_k|, in units of eps
(Wilkinson, 1963). No other order of evaluation can differ from this one by much more.

As in `nlio`, NaN stands for an undefined value, and only a branch that is not taken may have one.
"""

from math import (
    acos,
    acosh,
    asin,
    asinh,
    atan,
    atanh,
    ceil,
    cos,
    cosh,
    exp,
    floor,
    hypot,
    isfinite,
    isnan,
    log,
    log10,
    nan,
    pow,
    sin,
    sinh,
    sqrt,
    tan,
    tanh,
)
from typing import Any

import cython
import numpy as np

from .declarations import Flag, GivenBytes, GivenInts, GivenVector, Index, Indices, Vector
from .function import Function, all_finite
from .matrix import Arena, DenseMatrix, GiveUp, SparseMatrix, suits_dense

# The opcodes of the .nl format, and the leaves and kinds of expression of `nlio._tape`.
_ADD = cython.declare(cython.int, 0)
_SUBTRACT = cython.declare(cython.int, 1)
_MULTIPLY = cython.declare(cython.int, 2)
_DIVIDE = cython.declare(cython.int, 3)
_POWER = cython.declare(cython.int, 5)
_MIN = cython.declare(cython.int, 11)
_MAX = cython.declare(cython.int, 12)
_NEGATE = cython.declare(cython.int, 16)
_IF = cython.declare(cython.int, 35)
_SUM = cython.declare(cython.int, 54)
_FIXED_EXPONENT = cython.declare(cython.int, 76)
_SQUARE = cython.declare(cython.int, 77)
_FIXED_BASE = cython.declare(cython.int, 78)
_CONSTANT = cython.declare(cython.int, 100)
_VARIABLE = cython.declare(cython.int, 101)
_ROW = cython.declare(cython.int, ord("C"))
_DEFINED = cython.declare(cython.int, ord("V"))
# Instructions of our own. "if c then a else b" is then(c, a) + else(c, b), each zero where it is not taken.
_THEN = cython.declare(cython.int, 200)
_ELSE = cython.declare(cython.int, 201)
# Its operands are the slot of a defined variable and the number of that expression.
_REFERENCE = cython.declare(cython.int, 202)
_INT = cython.declare(object, np.dtype(np.intc))
# NumPy evaluates a longer tape as quickly.
_MAX_TOKENS = cython.declare(cython.int, 200_000)
# The gradients of all expressions are given room as if they were dense.
_MAX_GRADIENT_ENTRIES = cython.declare(cython.int, 10_000_000)


@cython.cfunc
def _arity(op: Index) -> Index:
    """The number of operands, or zero for a list or an operator that the kernel does not know."""
    if op in (13, 14, 15, 16, 34, 77) or (37 <= op <= 53 and op != 48):
        return 1
    return 2 if op in (0, 1, 2, 3, 5, 20, 21, 22, 23, 24, 28, 29, 30, 76, 78) else 0


@cython.cfunc
def _integers(values: Any) -> GivenInts:
    return values.astype(_INT, copy=False)


@cython.final
@cython.cclass
class Tape(Function):
    """F[i] is expression i of `n_defined` on, plus linear terms, less `right_sides[i]`.

    Making one raises GiveUp for a model that is beyond the kernel, and that or IndexError for a damaged one.
    """

    n_variables: Index
    """The model's own. The rest are slacks."""
    n_defined: Index
    n_instructions: Index
    n_slots: Index
    # By instruction.
    ops: Indices
    left: Indices
    right: Indices
    targets: Indices
    by_left: Vector
    by_right: Vector
    # By slot.
    values: Vector
    adjoints: Vector
    errors: Vector
    degrees: Indices
    """0 for a constant, 1 for a linear function of x, and otherwise 2."""
    # By expression: the defined variables, and then the rows in the order of F.
    first_instruction: Indices
    roots: Indices
    indptr: Indices
    # By entry of the gradients. Those of the rows come first in each row, in the order of the file.
    indices: Indices
    coefficients: Vector
    gradients: Vector
    right_sides: GivenVector
    row_indptr: Indices
    """Of the Jacobian, whose entries are the last of the gradients."""
    stack: Indices
    defined_expressions: Indices

    def __init__(self, tape: Any, terms: Any, n_variables: Index, rows: Any, right_sides: Any) -> None:
        self.n, self.n_variables, self.right_sides = len(rows), n_variables, right_sides
        if len(tape.ops) > _MAX_TOKENS or len(right_sides) != self.n or n_variables > self.n:
            raise GiveUp
        arena, listed_rows = Arena(), _integers(rows)
        # One slot after the variables is the constant zero, which is the expression of a missing row.
        self.n_slots = self.n + 1
        self._translate(tape, listed_rows, arena)
        self.by_left, self.by_right = arena.vector(self.n_instructions), arena.vector(self.n_instructions)
        self.adjoints, self.errors = arena.vector(self.n_slots), arena.vector(self.n_slots)
        self._find_pattern(terms, listed_rows, arena)
        self._make_jacobian(arena)
        self.is_linear = True
        for i in range(self.n):
            self.is_linear = self.is_linear and self.degrees[self.roots[self.n_defined + i]] < 2

    @cython.cfunc
    def _translate(self, tape: Any, rows: GivenInts, arena: Arena) -> None:
        ops: GivenBytes = tape.ops
        values: GivenVector = tape.values
        kinds: GivenBytes = tape.kinds
        starts, numbers, count = _integers(tape.starts), _integers(tape.indices), kinds.shape[0]
        self._make_room(ops, count, arena)
        of_row = arena.indices(count)
        of_row[:] = -1
        self.defined_expressions[:] = -1
        for e in range(count):
            if kinds[e] == _ROW:
                of_row[numbers[e]] = e
            elif kinds[e] == _DEFINED:
                self.roots[self.n_defined] = self._expression(ops, values, starts[e], starts[e + 1])
                self.defined_expressions[numbers[e]] = self.n_defined
                self.n_defined += 1
                self.first_instruction[self.n_defined] = self.n_instructions
        for i in range(self.n):
            root: Index = self.n
            if rows[i] >= 0:
                e = of_row[rows[i]]
                root = self._expression(ops, values, starts[e], starts[e + 1])
            self.roots[self.n_defined + i] = root
            self.first_instruction[self.n_defined + i + 1] = self.n_instructions

    @cython.cfunc
    def _make_room(self, ops: GivenBytes, n_expressions: Index, arena: Arena) -> None:
        # A token takes a slot, and one more as an operand of a list or an `if`.
        size = 2 * ops.shape[0]
        self.ops, self.left, self.right = arena.indices(size), arena.indices(size), arena.indices(size)
        self.targets, self.stack = arena.indices(size), arena.indices(ops.shape[0])
        self.values, self.degrees = arena.vector(self.n_slots + size), arena.indices(self.n_slots + size)
        self.degrees[: self.n] = 1
        size = n_expressions + self.n + 1
        self.first_instruction, self.roots = arena.indices(size), arena.indices(size)
        self.indptr, self.defined_expressions = arena.indices(size), arena.indices(n_expressions)

    @cython.cfunc
    def _expression(self, ops: GivenBytes, values: GivenVector, first: Index, stop: Index) -> Index:
        """The slot of an expression in prefix order. Read backwards, it leaves a first operand on top."""
        stack = self.stack
        top: Index = -1
        for token in range(stop - 1, first - 1, -1):
            op: Index = ops[token]
            arity = _arity(op)
            if op == _CONSTANT:
                slot = self.n_slots
                self.values[slot] = values[token]
                self.n_slots += 1
            elif op == _VARIABLE:
                slot = self._variable(_whole_number(values[token]))
            elif op in (_SUM, _MIN, _MAX):
                arity, slot = max(_whole_number(values[token]), 1), stack[top]
                for k in range(1, arity):
                    slot = self._instruction(_ADD if op == _SUM else op, slot, stack[top - k])
            elif op == _IF:
                arity, slot = 3, self._instruction(_THEN, stack[top], stack[top - 1])
                slot = self._instruction(_ADD, slot, self._instruction(_ELSE, stack[top], stack[top - 2]))
            elif arity:
                slot = self._instruction(op, stack[top], stack[top - 1] if arity == 2 else self.n)
            else:
                raise GiveUp
            top += 1 - arity
            stack[top] = slot
        if top != 0:
            raise GiveUp
        return stack[0]

    @cython.cfunc
    def _variable(self, number: Index) -> Index:
        if number < self.n_variables:
            return number
        expression = self.defined_expressions[number - self.n_variables]
        slot = self._instruction(_REFERENCE, self.roots[expression], self.n)
        self.right[self.n_instructions - 1] = expression
        return slot

    @cython.cfunc
    def _instruction(self, op: Index, a: Index, b: Index) -> Index:
        degree_a, degree_b = self.degrees[a], self.degrees[b]
        if op in (_POWER, _FIXED_EXPONENT, _FIXED_BASE):
            is_square: Flag = b > self.n and degree_b == 0 and self.values[b] == 2
            op = _SQUARE if is_square else _FIXED_EXPONENT if degree_b == 0 else _POWER
        if op in (_ADD, _SUBTRACT, _NEGATE, _REFERENCE):
            degree = max(degree_a, degree_b)
        else:
            degree = min(degree_a + degree_b if op == _MULTIPLY else 2 * (degree_a + degree_b), 2)
        k, slot = self.n_instructions, self.n_slots
        self.ops[k], self.left[k], self.right[k], self.targets[k], self.degrees[slot] = op, a, b, slot, degree
        self.n_instructions += 1
        self.n_slots += 1
        return slot

    @cython.cfunc
    def _find_pattern(self, terms: Any, rows: GivenInts, arena: Arena) -> None:
        term_rows, columns = _integers(terms.rows), _integers(terms.columns)
        coefficients: GivenVector = terms.coefficients
        first_terms = arena.indices(self.defined_expressions.shape[0] + 1)
        for k in range(term_rows.shape[0]):
            if k > 0 and term_rows[k] < term_rows[k - 1]:
                raise GiveUp
            first_terms[term_rows[k] + 1] = k + 1
        for row in range(1, first_terms.shape[0]):
            first_terms[row] = max(first_terms[row], first_terms[row - 1])
        count = self.n_defined + self.n
        if count * self.n > _MAX_GRADIENT_ENTRIES:
            raise GiveUp
        self.indices, self.coefficients = np.empty(count * self.n, np.intp), np.empty(count * self.n)
        listed_in = arena.indices(self.n)
        listed_in[:] = -1
        for e in range(count):
            self.indptr[e + 1], i = self.indptr[e], e - self.n_defined
            if i >= 0 and rows[i] >= 0:
                for k in range(first_terms[rows[i]], first_terms[rows[i] + 1]):
                    if columns[k] >= self.n_variables or listed_in[columns[k]] == e:
                        raise GiveUp
                    self._list(e, columns[k], coefficients[k], listed_in)
            if i >= self.n_variables:
                self._list(e, i, -1.0, listed_in)
            self._list(e, self.roots[e], 0.0, listed_in)
            for k in range(self.first_instruction[e], self.first_instruction[e + 1]):
                if self.ops[k] == _REFERENCE:
                    for entry in range(self.indptr[self.right[k]], self.indptr[self.right[k] + 1]):
                        self._list(e, self.indices[entry], 0.0, listed_in)
                else:
                    self._list(e, self.left[k], 0.0, listed_in)
                    self._list(e, self.right[k], 0.0, listed_in)

    @cython.cfunc
    def _make_jacobian(self, arena: Arena) -> None:
        first, stop = self.indptr[self.n_defined], self.indptr[self.n_defined + self.n]
        self.gradients, self.row_indptr = arena.vector(stop), arena.indices(self.n + 1)
        for i in range(self.n + 1):
            self.row_indptr[i] = self.indptr[self.n_defined + i] - first
        if suits_dense(self.n, stop - first):
            self.jacobian = DenseMatrix(self.n, arena)
        else:
            self.jacobian = SparseMatrix(self.n, arena, self.row_indptr, self.indices[first:stop])

    @cython.cfunc
    @cython.inline
    def _list(self, e: Index, slot: Index, coefficient: float, listed_in: Indices) -> None:
        """Put a slot in the pattern of expression e, if it is a variable that is not yet there."""
        if slot < self.n and listed_in[slot] != e:
            listed_in[slot], entry = e, self.indptr[e + 1]
            self.indices[entry], self.coefficients[entry] = slot, coefficient
            self.indptr[e + 1] += 1

    @cython.cfunc
    def _values(self, x: Vector, f: Vector) -> Flag:
        self._run(x)
        for i in range(self.n):
            e = self.n_defined + i
            total = self.values[self.roots[e]]
            for k in range(self.indptr[e], self.indptr[e + 1]):
                total += self.coefficients[k] * x[self.indices[k]]
            f[i] = total - self.right_sides[i]
        return True

    @cython.cfunc
    def _run(self, x: Vector) -> None:
        """Compute the slots and the partials at x."""
        values, ops, left, right, targets = self.values, self.ops, self.left, self.right, self.targets
        by_left, by_right = self.by_left, self.by_right
        for j in range(self.n):
            values[j] = x[j]
        for k in range(self.n_instructions):
            op, a, b = ops[k], values[left[k]], values[right[k]]
            if op == _MULTIPLY:
                y, by_left[k], by_right[k] = a * b, b, a
            elif op == _ADD:
                y, by_left[k], by_right[k] = a + b, 1.0, 1.0
            elif op == _SUBTRACT:
                y, by_left[k], by_right[k] = a - b, 1.0, -1.0
            elif op == _NEGATE:
                y, by_left[k] = -a, -1.0
            elif op == _SQUARE:
                y, by_left[k] = a * a, 2 * a
            elif op == _REFERENCE:
                y, by_left[k] = a, 1.0
            else:
                y = self._nonlinear(k, op, a, b)
                y = y if isfinite(y) and not isnan(a) else nan
            values[targets[k]] = y

    @cython.cfunc
    def _run_if_moved(self, x: Vector) -> None:
        for j in range(self.n):
            if self.values[j] != x[j]:
                self._run(x)
                return

    @cython.cfunc
    def _nonlinear(self, k: Index, op: Index, a: float, b: float) -> float:
        """The value of instruction k, whose partials it sets."""
        by_a, by_b = 0.0, 0.0
        if op in (_THEN, _ELSE):
            by_b = 1.0 if (a != 0) == (op == _THEN) else 0.0
            y = b if by_b else 0.0
        elif isnan(b):
            y = nan
        elif op == _DIVIDE:
            y = a / b
            by_a, by_b = 1 / b, -y / b
        elif op in (_FIXED_EXPONENT, _POWER):
            y = pow(a, b)
            by_a = 0.0 if b == 0 else b * y / a if y != 0 else b * pow(a, b - 1)
            by_b = y * log(a) if op == _POWER and y != 0 else 0.0
        elif op in (_MIN, _MAX):
            y = min(a, b) if op == _MIN else max(a, b)
            by_a, by_b = (1.0, 0.0) if y == a else (0.0, 1.0)
        elif 20 <= op <= 34:
            y = _truth(op, a, b)
        else:
            y, by_a = _elementary(op, a)
        self.by_left[k], self.by_right[k] = by_a, by_b
        return y

    @cython.cfunc
    def differentiate(self, x: Vector, f: Vector) -> Flag:
        self.njev += 1
        self._run_if_moved(x)
        adjoints, indptr, indices, gradients = self.adjoints, self.indptr, self.indices, self.gradients
        for e in range(self.n_defined + self.n):
            adjoints[self.roots[e]] = 1.0
            for k in range(self.first_instruction[e + 1] - 1, self.first_instruction[e] - 1, -1):
                adjoint, adjoints[self.targets[k]] = adjoints[self.targets[k]], 0.0
                if adjoint == 0:
                    continue
                if self.ops[k] == _REFERENCE:
                    for entry in range(indptr[self.right[k]], indptr[self.right[k] + 1]):
                        adjoints[indices[entry]] += adjoint * gradients[entry]
                else:
                    adjoints[self.left[k]] += adjoint * self.by_left[k]
                    adjoints[self.right[k]] += adjoint * self.by_right[k]
            for entry in range(indptr[e], indptr[e + 1]):
                gradients[entry] = self.coefficients[entry] + adjoints[indices[entry]]
                adjoints[indices[entry]] = 0.0
        first = indptr[self.n_defined]
        self.jacobian.set_rows(self.row_indptr, indices[first:], gradients[first:])
        return all_finite(gradients[first:])

    @cython.cfunc
    def rounding(self, x: Vector, terms: Vector, out: Vector) -> None:
        self._run_if_moved(x)
        errors = self.errors
        for k in range(self.n_instructions):
            error: float = abs(self.values[self.targets[k]])
            # An exact operand may have an infinite partial, as under a root, and an unused one any error.
            if errors[self.left[k]] != 0 and self.by_left[k] != 0:
                error += abs(self.by_left[k]) * errors[self.left[k]]
            if self.by_right[k] != 0 and errors[self.right[k]] != 0:
                error += abs(self.by_right[k]) * errors[self.right[k]]
            errors[self.targets[k]] = error
        for i in range(self.n):
            e = self.n_defined + i
            out[i] = errors[self.roots[e]]
            for k in range(self.indptr[e], self.indptr[e + 1]):
                out[i] += abs(self.coefficients[k] * x[self.indices[k]])


@cython.cfunc
def _whole_number(value: float) -> Index:
    if not 0 <= value < 2e9:
        raise GiveUp
    return cython.cast(Index, value)


@cython.cfunc
def _truth(op: Index, a: float, b: float) -> Flag:
    """The operators or, and, <, <=, ==, >=, >, != and not."""
    if op in (20, 21):
        return (a != 0 or b != 0) if op == 20 else (a != 0 and b != 0)
    if op == 34:
        return a == 0
    return op in (22, 23, 30) if a < b else op in (28, 29, 30) if a > b else op in (23, 24, 28)


@cython.cfunc
def _elementary(op: Index, a: float) -> tuple[cython.double, cython.double]:
    """A function of one operand, by its opcode, and its derivative."""
    if op == 13:
        return floor(a), 0.0
    if op == 14:
        return ceil(a), 0.0
    if op == 15:
        return abs(a), -1.0 if a < 0 else 1.0
    if op == 37:
        return tanh(a), 1 / cosh(a) ** 2
    if op == 38:
        return tan(a), 1 / cos(a) ** 2
    if op == 39:
        return sqrt(a), 0.5 / sqrt(a)
    if op == 40:
        return sinh(a), cosh(a)
    if op == 41:
        return sin(a), cos(a)
    if op == 42:
        return log10(a), 1 / (log(10.0) * a)
    if op == 43:
        return log(a), 1 / a
    if op == 44:
        y = exp(a)
        return y, y
    if op == 45:
        return cosh(a), sinh(a)
    if op == 46:
        return cos(a), -sin(a)
    if op == 47:
        return atanh(a), 1 / (1 - a * a)
    if op == 49:
        return atan(a), 1 / (1 + a * a)
    if op == 50:
        return asinh(a), 1 / hypot(a, 1.0)
    if op == 51:
        return asin(a), 1 / sqrt(1 - a * a)
    if op == 52:
        return acosh(a), 1 / sqrt(a * a - 1)
    return acos(a), -1 / sqrt(1 - a * a)
