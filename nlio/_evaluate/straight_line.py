"""Straight-line Python for small models, where the cost of a NumPy call would dwarf its work.

The source is made of fixed templates and of indices computed here. Constants are passed as objects,
so nothing that a file says is ever compiled. Any arithmetic exception hands the point to the
batch evaluator, which knows what a failure means for each row.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, offsets, where
from .._contents import Terms
from .._tape import MULTIPLY, SQUARE, SUM
from .batches import constant_entries, row_terms, varying_leaves
from .derivatives import Plan
from .graph import Graph
from .operators import OPERATORS

_FUNCTIONS = (
    *("acos", "acosh", "asin", "asinh", "atan", "atanh", "cos", "cosh", "erf", "erfc", "exp", "floor"),
    *("hypot", "isnan", "log", "log10", "nan", "pow", "sin", "sinh", "sqrt", "tan", "tanh"),
)
_TEMPLATE = """\
def function(x):
    {variables}, = x.tolist()
    try:
        {statements}
    except (ArithmeticError, ValueError):
        return fallback(x)
    return result
"""
_LONGEST_SUM = 100  # in one statement: Python's compiler recurses on each operator
_NAME = re.compile(r"[vdep]\d+")

Function = Callable[[Array], Array]


def has_source(graph: Graph) -> bool:
    """Whether every operator of the graph can be written as scalar code."""
    return all(op == SUM or OPERATORS[op].source for op in set(graph.ops.tolist()))


def straight_bodies(graph: Graph, plan: Plan, fallback: Function) -> Function:
    """A function that computes the row bodies."""
    code = _Code(graph)
    bodies = code.sums(row_terms(graph, plan.pattern), graph.n_rows, "v", graph.n)
    return code.function(bodies, fallback)


def straight_jacobian(graph: Graph, plan: Plan, fallback: Function) -> Function:
    """A function that computes the Jacobian's values."""
    code = _Code(graph)
    code.reverse(plan)
    base = constant_entries(plan)
    sums = code.sums(varying_leaves(plan), plan.n_entries, "d", 0)
    terms = [
        [text] * bool(text) + [code.constant(c)] * (c != 0)
        for text, c in zip(sums, base.tolist(), strict=True)
    ]
    for stage in plan.stages:
        for target, multiplier, factor in zip(*(field.tolist() for field in stage[2:]), strict=True):
            terms[stage.start + target].append(f"e{multiplier} * e{factor}")
    first = plan.n_entries - len(plan.is_constant)
    for entry in range(first):
        code.assign(f"e{entry}", code.total(terms[entry]) or "0.0")
    changing = where(~plan.is_constant)
    results = [code.total(terms[first + entry]) or "0.0" for entry in changing.tolist()]
    if len(changing) == len(plan.is_constant):
        return code.function(results, fallback)
    code.namespace.update(constants=fallback(np.zeros(graph.n)), changing=changing)
    return code.function(
        results, fallback, "part, result = result, constants.copy(); result[changing] = part"
    )


class _Code:
    """Assignments to v (slots), d (adjoints), e (entries) and p (temporaries); k are constants."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.namespace: dict[str, Any] = {name: getattr(math, name) for name in _FUNCTIONS}
        self.assignments: list[tuple[str, str, bool]] = []  # target, source, whether it may raise
        self.operands: list[dict[str, str]] = []
        first_edge, slots, weights = graph.first_edge.tolist(), graph.slots.tolist(), graph.weights.tolist()
        ops = graph.ops.tolist()
        for node, op in enumerate(ops):
            edges, name = range(first_edge[node], first_edge[node + 1]), f"v{graph.n + 1 + node}"
            terms = [self.term("v", slots[edge], weights[edge], graph.n) for edge in edges]
            if op == SUM:
                self.operands.append({})
                self.assign(name, self.total(terms))
            else:
                self.operands.append(dict(zip("yabc", [name, *map(self.named, terms)], strict=False)))
                self.assign(
                    name, OPERATORS[op].source[0].format(**self.operands[-1]), op not in (MULTIPLY, SQUARE)
                )

        # Python lets a product overflow in silence; floor raises if that has reached a function.
        checked = [
            names["y"]
            for names, op in zip(self.operands, ops, strict=True)
            if names and OPERATORS[op].checked
        ]
        if checked:
            self.assign("_", f"floor({self.total(checked)})", may_raise=True)

    def assign(self, target: str, source: str, may_raise: bool = False) -> None:
        self.assignments.append((target, source, may_raise))

    def named(self, source: str) -> str:
        if source.isalnum():
            return source
        self.assign(f"p{len(self.assignments)}", source)
        return self.assignments[-1][0]

    def constant(self, value: float) -> str:
        name = f"k{len(self.namespace)}"
        self.namespace[name] = value
        return name

    def term(self, prefix: str, place: int, weight: float, one: int) -> str:
        if place == one:
            return self.constant(weight)
        factor = "" if weight == 1 else "-" if weight == -1 else self.constant(weight) + " * "
        return f"{factor}{prefix}{place}"

    def total(self, terms: list[str]) -> str:
        while len(terms) > _LONGEST_SUM:
            terms = [self.named(" + ".join(terms[:_LONGEST_SUM])), *terms[_LONGEST_SUM:]]
        return " + ".join(terms).replace("+ -", "- ")

    def sums(self, terms: Terms, size: int, prefix: str, one: int) -> list[str]:
        pairs = zip(terms.columns.tolist(), terms.coefficients.tolist(), strict=True)
        texts = [self.term(prefix, place, weight, one) for place, weight in pairs]
        cuts = offsets(np.bincount(terms.rows, minlength=size)).tolist()
        return [self.total(texts[cuts[k] : cuts[k + 1]]) for k in range(size)]

    def reverse(self, plan: Plan) -> None:
        cuts, ops = self.graph.batches.tolist(), self.graph.ops.tolist()
        sources, scales = plan.sources.tolist(), plan.scales.tolist()
        for batch in reversed(range(len(cuts) - 1)):
            start, stop = cuts[batch], cuts[batch + 1]
            for node in range(start, stop) if ops[start] != SUM else ():
                is_one = (sources[node], scales[node]) == (0, 1)
                factor = "" if is_one else self.named(self.term("d", sources[node], scales[node], 0)) + " * "
                for k, partial in enumerate(OPERATORS[ops[node]].source[1:]):
                    place = plan.first_adjoint[batch] + k * (stop - start) + node - start
                    self.assign(f"d{place}", f"{factor}({partial.format(**self.operands[node])})")

    def function(self, results: list[str], fallback: Function, finish: str = "") -> Function:
        """Compile the assignments that `results` need; they are collected from the last to the first."""
        statements = [finish, f"pack(result, 0, {', '.join(results)})", f"result = empty({len(results)})"]
        needed = set(_NAME.findall(statements[-2]))
        for target, source, may_raise in reversed(self.assignments):
            if may_raise or target in needed:
                needed.update(_NAME.findall(source))
                statements.append(f"{target} = {source}")
        variables = ", ".join(f"v{j}" for j in range(self.graph.n))
        self.namespace.update(
            empty=np.empty, pack=struct.Struct(f"{len(results)}d").pack_into, fallback=fallback
        )
        text = _TEMPLATE.format(variables=variables, statements="\n        ".join(reversed(statements)))
        exec(compile(text, "<nlio model>", "exec"), self.namespace)
        function: Function = self.namespace.pop("function")
        return function
