"""Expressions as the file holds them: one array of tokens in prefix order."""

from typing import NamedTuple

import numpy as np

from ._arrays import Array, ranges, stable_order, where

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, NEGATE, SUM, PIECEWISE, SQUARE = 0, 1, 2, 3, 5, 16, 54, 64, 77
# The format's opcodes end at 80; leaves get codes of their own.
LAST_OPCODE = 80
CONSTANT, VARIABLE, STRING = 100, 101, 102
# So do the imported functions that we know, each of which takes one argument.
ERF, ERFC, GAMMA, LGAMMA, DIGAMMA, NORMCDF = range(90, 96)
# Their usual names. The first is that of AMPL's GSL library, and is the one that is written.
IMPORTED_NAMES = {
    ERF: ("gsl_sf_erf", "gsl_erf", "erf"),
    ERFC: ("gsl_sf_erfc", "gsl_erfc", "erfc"),
    GAMMA: ("gsl_sf_gamma", "gsl_gamma", "gamma", "tgamma"),
    LGAMMA: ("gsl_sf_lngamma", "gsl_lngamma", "gsl_lgamma", "lgamma", "lngamma", "gammaln", "loggamma"),
    DIGAMMA: ("gsl_sf_psi", "digamma", "psi"),
    NORMCDF: ("gsl_cdf_ugaussian_P", "normcdf", "ndtr"),
}
IMPORTED_OPCODES = {name: op for op, names in IMPORTED_NAMES.items() for name in names}
ROW, DEFINED, OBJECTIVE, LOGICAL = b"CVOL"

LISTS = (11, 12, SUM, 59, 60, 61, PIECEWISE, 70, 71, 74, 75)
UNKNOWN, COUNTED = -2, -1
ARITY = np.full(256, UNKNOWN, np.int8)
ARITY[[CONSTANT, VARIABLE, STRING]] = 0
ARITY[[13, 14, 15, NEGATE, 34, *range(37, 48), *range(49, 54), SQUARE, 79, *IMPORTED_NAMES]] = 1
ARITY[[*range(7), 20, 21, 22, 23, 24, 28, 29, 30, 48, 55, 56, 57, 58]] = 2
ARITY[[62, 63, 66, 67, 68, 69, 73, 76, 78, 80]] = 2
ARITY[[35, 65, 72]] = 3
ARITY[list(LISTS)] = COUNTED


class Tape(NamedTuple):
    """All expressions of a model. A defined variable stands before its uses."""

    ops: Array  # by token: opcode or leaf code
    values: Array  # by token: constant, variable index, index into `strings`, or a list's operand count
    starts: Array  # by expression: its first token; one more at the end
    kinds: Array  # by expression: ROW, DEFINED, OBJECTIVE or LOGICAL
    indices: Array  # by expression: its number among its kind, from 0
    tags: Array  # by expression: an objective's sense, or a defined variable's `where` field
    strings: tuple[bytes, ...] = ()

    def arities(self) -> Array:
        """The number of operands of each token."""
        counts: Array = ARITY.take(self.ops).astype(np.int32)
        lists = where(counts == COUNTED)
        counts[lists] = self.values[lists]
        return counts

    def expressions(self, kind: int) -> Array:
        """The expression that belongs to each row, defined variable, objective or logical constraint."""
        chosen = where(self.kinds == kind)
        result = np.empty_like(chosen)
        result[self.indices[chosen]] = chosen
        return result

    def prefixed(self, expressions: Array, counts: Array, ops: Array, values: Array) -> "Tape":
        """Put `counts` more tokens in front of each of the given expressions, which are in order."""
        added = np.zeros(len(self.starts), np.intp)
        added[expressions + 1] = counts
        starts = self.starts + added.cumsum()
        is_new = np.zeros(starts[-1], bool)
        is_new[ranges(starts[expressions], counts)] = True
        is_old = ~is_new
        all_ops, all_values = np.empty(starts[-1], np.uint8), np.empty(starts[-1])
        all_ops[is_new], all_ops[is_old] = ops, self.ops
        all_values[is_new], all_values[is_old] = values, self.values
        return self._replace(ops=all_ops, values=all_values, starts=starts)


def operand_tokens(arities: Array, operators: Array, first_edge: Array) -> Array:
    """The first token of each operand of the tokens `operators`, which are all that have operands.

    A first operand follows its operator. A sequential parser would keep the others on a stack;
    at each height of that stack pushes and pops alternate, so sorting both by height pairs them.
    """
    counts = arities[operators]
    operands = np.empty(first_edge[-1], np.int32)
    operands[first_edge[:-1]] = operators + 1
    height = (arities - 1).cumsum(dtype=np.int32)  # after each token, less one per finished expression
    lowest = np.minimum.accumulate(np.minimum(height, 0))
    height -= lowest
    pops = arities == 0
    pops[1:] &= lowest[1:] == lowest[:-1]  # an expression's last leaf pops nothing
    pops[:1] = False
    del lowest
    leaves = where(pops)
    popped = leaves[stable_order(height[leaves])] + 1
    pushed_heights = ranges(height[operators] - 1, counts - 1, step=-1)
    pushed = ranges(first_edge[:-1] + 1, counts - 1)[stable_order(pushed_heights)]
    operands[pushed] = popped
    return operands
