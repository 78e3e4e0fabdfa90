"""Why a model is no MCP, said in the modeller's names."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._linalg.matching import Graph, Part, unbalanced_parts
from .._linalg.pattern import entry_rows
from .._reporting.names import counted
from .names import Labels, listed

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from nlio import Model

# PATH's values of AMPL's solve_result_num.
CROSSED_BOUNDS = 200
INFEASIBLE = 201
UNDEFINED = 503
NOT_SQUARE = 504


class Conflict(NamedTuple):
    """The rows of a model that cannot all hold, and the variables whose lower or upper bounds take part."""

    rows: NDArray[np.intp]
    lower: NDArray[np.intp]
    upper: NDArray[np.intp]
    proved: bool = True


class ModelError(ValueError):
    """A well-formed model that cannot be posed as an MCP; `code` is the result code for AMPL."""

    def __init__(self, message: str, code: int = NOT_SQUARE, conflict: Conflict | None = None) -> None:
        super().__init__(message)
        self.code, self.conflict = code, conflict


def has_objective(model: Model) -> bool:
    """Whether an objective depends on a variable. JuMP writes the constant 0 for a model that has none."""
    return bool(model.n_objectives and model._objective_variables().size)


def check_supported(model: Model, labels: Labels) -> None:
    """Refuse what no pairing of rows and variables could repair."""
    names, row_names = labels
    integer = (model.integer & (model.lower != model.upper)).nonzero()[0]
    if integer.size:
        raise ModelError(
            f"The model has {counted(integer.size, 'integer variable')}: {listed(names, integer)}. "
            "The variables of a complementarity problem are continuous; relax these or fix them."
        )
    if model.n_logical:
        raise ModelError(
            f"The model has {counted(model.n_logical, 'logical constraint')}, "
            "which a complementarity problem cannot hold."
        )
    paired = model.partners >= 0
    claims = np.bincount(model.partners[paired], minlength=1)
    if claims.max() > 1:
        variable = int(claims.argmax())
        rows = listed(row_names, np.flatnonzero(model.partners == variable))
        raise ModelError(
            f"The variable {names[variable]} is the partner of more than one row: {rows}. Pair each "
            "further row with a new variable, and add an equation that makes the two variables equal."
        )
    # The bounds of a complementarity row only restate its flag, and never cross.
    for which, lower, upper in (
        (names, model.lower, model.upper),
        (row_names, model.row_lower, model.row_upper),
    ):
        crossed = (~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).nonzero()[0]
        if crossed.size:
            first, one, none = int(crossed[0]), crossed[:1], crossed[:0]
            raise ModelError(
                f"No value lies within the bounds of {listed(which, crossed)}: {which[first]} has "
                f"lower bound {lower[first]:g} and upper bound {upper[first]:g}.",
                CROSSED_BOUNDS,
                Conflict(none, one, one) if lower is model.lower else Conflict(one, none, none),
            )


def constant_rows_differ(model: Model, labels: Labels, rows: NDArray[np.intp], gap: float) -> ModelError:
    """The error for rows that no variable can disturb, and that miss by more than their rounding."""
    where = f"every variable is fixed or absent in {listed(labels.rows, rows)}"
    if not np.isfinite(gap):
        return ModelError(f"The model is undefined: {where}, and it cannot be evaluated.", UNDEFINED)
    fixed = model.indices[np.isin(entry_rows(model.indptr), rows)]
    message = f"The model is infeasible: {where}, and the two sides differ by {gap:g}."
    return ModelError(message, INFEASIBLE, Conflict(rows, fixed, fixed))


def not_square(
    model: Model, labels: Labels, equations: NDArray[np.intp], n_unknowns: int, n_side: int
) -> ModelError:
    """The error for `equations` (unpaired rows) that do not number `n_unknowns` (unpaired variables)."""
    n_pairs = int(np.count_nonzero(model.partners >= 0))
    too_few = equations.size < n_unknowns
    beside = f"beside {counted(n_pairs, 'complementarity pair')} " if n_pairs else ""
    lines = [
        f"The model is not square: {beside}it has {counted(equations.size, 'equation')} "
        f"for {counted(n_unknowns, 'variable')}."
    ]
    if too_few and n_pairs:
        lines.append(f"No condition has these as its variable: {_unpaired(model, labels, equations)}.")
    if too_few and has_objective(model) and n_pairs:
        lines.append(
            "With its objective it is an MPEC (optimisation under equilibrium constraints), not an MCP. "
            "Fix the design variables to solve the equilibrium alone, or use an MPEC solver. "
            "In Pyomo, call mcpsolvers_pyomo.solve_mpec(model, [the design variables])."
        )
    elif too_few and has_objective(model):
        lines.append(
            "With its objective it is an optimisation model, not an MCP. "
            "Use an optimisation solver, or state its optimality (KKT) conditions. In Pyomo, put it in an "
            "Agent of mcpsolvers_pyomo, and they are derived for you."
        )
    lines += _describe_parts(model, labels, equations)
    if too_few and n_side:
        lines.append(
            f"An inequality without a partner determines no variable (there are {n_side}); "
            "make each complementary to its price or multiplier."
        )
    elif too_few and not has_objective(model):
        lines.append("Give each surplus variable a condition or an equation, or fix it.")
    elif not too_few:
        lines.append(
            "Remove an equation, or unfix a variable. A surplus equation may stay only if the others imply "
            "it, as Walras's law implies one market's."
        )
    return ModelError("\n".join(lines))


def _unpaired(model: Model, labels: Labels, equations: NDArray[np.intp]) -> str:
    """The variables that are nobody's partner, but for those that the equations alone account for."""
    is_unpaired = model.lower != model.upper
    is_unpaired[model.partners[model.partners >= 0]] = False
    rows = entry_rows(model.indptr)
    kept = np.isin(rows, equations) & is_unpaired[model.indices]
    _, under = unbalanced_parts(Graph(rows[kept], model.indices[kept], model.partners.size, is_unpaired.size))
    return listed(labels.variables, under.columns[is_unpaired[under.columns]])


def _describe_parts(model: Model, labels: Labels, equations: NDArray[np.intp]) -> list[str]:
    over, under, graph = unbalanced(model, equations)
    names, row_names = labels
    lines = []
    if over.rows.size:
        rows, columns = over
        lines.append(f"Over-determined: {counted(rows.size, 'row')} in {counted(columns.size, 'variable')}.")
        lines.append(f"  rows: {listed(row_names, rows)}")
        lines.append(f"  variables: {listed(names, columns) or 'none'}")
        single = np.bincount(graph.rows, minlength=graph.n_rows) == 1
        pins = np.intersect1d(rows[single[rows]], equations)
        if pins.size:
            lines.append(
                f"  An equation that only pins a variable ({listed(row_names, pins)}) is one row too many: "
                "fix the variable instead, which also releases its condition."
            )
    if under.columns.size:
        rows, columns = under
        lines.append(f"Under-determined: {counted(columns.size, 'variable')} in {counted(rows.size, 'row')}.")
        lines.append(f"  variables: {listed(names, columns)}")
        lines.append(f"  rows: {listed(row_names, rows) or 'none'}")
    return lines


def unbalanced(model: Model, equations: NDArray[np.intp]) -> tuple[Part, Part, Graph]:
    """The Dulmage-Mendelsohn parts of the rows that determine something and the variables that can move."""
    movable = model.lower != model.upper
    pairs = np.flatnonzero((model.partners >= 0) & movable[model.partners])
    binding = np.zeros(len(model.partners), dtype=bool)
    binding[pairs] = binding[equations] = True
    # A condition can determine its partner, by holding it at a bound, without containing it.
    rows = np.concatenate([entry_rows(model.indptr), pairs])
    columns = np.concatenate([model.indices, model.partners[pairs]])
    kept = np.flatnonzero(binding[rows] & movable[columns])
    kept = kept[np.argsort(rows[kept], kind="stable")]
    graph = Graph(rows[kept], columns[kept], binding.size, movable.size)
    over, under = unbalanced_parts(graph)
    return (
        Part(over.rows[binding[over.rows]], over.columns),
        Part(under.rows, under.columns[movable[under.columns]]),
        graph,
    )
