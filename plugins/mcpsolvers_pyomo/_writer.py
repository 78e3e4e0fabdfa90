"""Pyomo's .nl writer, with the settings that keep every row and variable as it is."""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import cache
from typing import Any

from pyomo.core import ConcreteModel, ConstraintList, Var, inequality
from pyomo.core.expr import Expr_if
from pyomo.repn.plugins.nl_writer import NLWriter


def compiled(scratch: Any, exported: Sequence[Any]) -> tuple[str, Any]:
    """The .nl text and the writer's account of it; the `exported` variables get a column even if unused."""
    writer_is_sound()
    return _written(scratch, exported)


@cache
def writer_is_sound() -> bool:
    """Show the writer each kind of comparison, and say whether it compiles them all.

    It settles how to treat a class of expression when it first meets one. If that is a comparison of
    Params in an `Expr_if`, Pyomo 6.11 raises AttributeError, and for the rest of the process it takes
    every such comparison for a constant, at the variables' present values.
    """
    probe = ConcreteModel()
    x = probe.x = Var(initialize=0)
    probe.rows = ConstraintList()
    for comparison in (x <= 1, x == 1, inequality(0, x, 1)):
        probe.rows.add(Expr_if(comparison, x, -x) == 0)
    return _written(probe, [])[0].count("o35") == len(probe.rows)


def _written(scratch: Any, exported: Sequence[Any]) -> tuple[str, Any]:
    stream = io.StringIO()
    account = NLWriter().write(
        scratch,
        stream,
        linear_presolve=False,
        scale_model=False,
        skip_trivial_constraints=False,
        export_nonlinear_variables=exported,
    )
    return stream.getvalue(), account
