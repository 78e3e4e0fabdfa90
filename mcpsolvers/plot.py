"""Pictures of solves and sweeps. They need matplotlib: ``pip install "mcpsolvers[plot]"``.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.options import suggestion
from ._linalg.matrix import Vector
from ._model.inputs import label
from ._sweep.order import fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "homotopy_curve", "sweep"]

# More lines than colours cannot be told apart, and more captions than this cannot be read.
_MOST_LINES = 10
_MOST_CAPTIONS = 12
_CASES = {-1: "at lower", 0: "free", 1: "at upper"}


def convergence(result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the residual at each iteration, in one colour for each stage.

    Parameters
    ----------
    result : OptimizeResult
        From `root_mcp`, `solve` or `solve_lcp`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    history = _history(result)
    ax = _axes(ax)
    nit, residual = np.array([(record.nit, record.residual) for record in history]).reshape(-1, 2).T
    # An exact zero has no place on a logarithmic axis, so it is drawn below everything else.
    floor = min(1e-16, 0.1 * residual[residual > 0].min(initial=1.0))
    shown = np.maximum(residual, floor)
    colours: dict[str, str] = {}
    for stage, group in itertools.groupby(range(len(history)), lambda k: history[k].stage):
        rows, name = list(group), None if stage in colours else stage
        colour = colours.setdefault(stage, f"C{len(colours) - 1}" if colours else "black")
        ax.plot(nit[rows], shown[rows], "o-", color=colour, markersize=3.5, label=name)
    ax.plot(nit, shown, color="0.75", linewidth=0.8, zorder=1)
    if (exact := residual == 0).any():
        ax.plot(nit[exact], shown[exact], "v", color="black", fillstyle="none", ms=9, label="exactly zero")
    ax.set(xlabel="iteration", ylabel="residual", yscale="log")
    ax.locator_params(axis="x", integer=True)
    _legend(ax)
    return ax


def homotopy_curve(
    result: Any, variables: Any = None, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the variables against the homotopy parameter, which runs from 0 at the start to 1.

    Parameters
    ----------
    result : OptimizeResult
        From a solve with ``method="homotopy"`` and ``options={"keep_iterates": True}``. If it followed
        several curves, the last is drawn.
    variables : int, str or sequence of them, optional
        Positions or names of the variables to draw. By default the ten that move most.
    names : sequence of str, optional
        Names of all the variables.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    curve = _last_curve(_history(result))
    if not curve:
        raise ValueError(
            'this solve took no step along a homotopy curve; use method="homotopy", and if it reaches the '
            'end at once, shorten its steps with the option "hmax"'
        )
    if curve[0].x is None:
        raise ValueError('the iterates were not kept; solve with options={"keep_iterates": True}')
    parameter, x = np.array([record.parameter for record in curve]), np.array([record.x for record in curve])
    chosen = _chosen(variables, x, names)
    ax = _axes(ax)
    for i in chosen:
        (line,) = ax.plot(parameter, x[:, i], "o-", markersize=3, label=_plain(label(names, i)))
        if result.success:
            finish = [parameter[-1], 1.0], [x[-1, i], result.x[i]]
            ax.plot(*finish, "*:", color=line.get_color(), markersize=12, markevery=[1])
    ax.axvline(1.0, color="0.6", linewidth=0.8, zorder=1)
    ax.set(xlabel=r"homotopy parameter $\lambda$", ylabel="x")
    _legend(ax)
    return ax


def sweep(result: Any, variables: Any = None, *, parameter: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the solutions of a sweep against its parameter, and mark each change of regime.

    The regime changes where a variable reaches or leaves a bound. Unsolved scenarios leave a gap.

    Parameters
    ----------
    result : list of OptimizeResult
        From `mcpsolvers.sweep`.
    variables : int, str or sequence of them, optional
        Positions or names of the variables to draw. By default the ten that move most.
    parameter : str or int, optional
        The part of p for the horizontal axis. By default the only part that varies, if there is one, and
        otherwise the scenario's number.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not (isinstance(result, list) and result):
        raise ValueError("expected the result of mcpsolvers.sweep, with at least one scenario")
    names = getattr(result, "_names", None)
    title, values = _abscissa([row.p for row in result], parameter)
    order = values.argsort(kind="stable")
    values, rows = values[order], [result[k] for k in order]
    solved = np.array([row.success for row in rows])
    x = np.where(solved[:, None], [row.x for row in rows], np.nan)
    chosen = _chosen(variables, x[solved], names)
    ax = _axes(ax)
    for i in chosen:
        ax.plot(values, x[:, i], ".-", markersize=3, label=_plain(label(names, i)))
    if not solved.all():
        failed, edge = values[~solved], ax.get_xaxis_transform()
        ax.plot(failed, np.full(len(failed), 0.02), "x", color="red", transform=edge, label="not solved")
    _mark_regimes(ax, values[solved], np.array([row.active_mask for row in rows])[solved], names)
    ax.set(xlabel=_plain(title), ylabel="x")
    _legend(ax)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('mcpsolvers.plot needs matplotlib: pip install "mcpsolvers[plot]"') from error
    return pyplot.subplots(figsize=(7, 4), layout="constrained")[1]


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def _plain(name: str) -> str:
    """A name that matplotlib neither reads as a formula nor leaves out of the legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _history(result: Any) -> list[Any]:
    if not hasattr(result, "history"):
        raise ValueError("expected the result of one solve, which has a history")
    return list(result.history)


def _last_curve(history: list[Any]) -> list[Any]:
    """The note of a step names its curve."""
    steps = [step for step in history if "homotopy" in step.stage and step.note != "end game"]
    steps = [step for step in steps if not math.isnan(step.parameter)]
    curves = [list(group) for _, group in itertools.groupby(steps, lambda step: (step.stage, step.note))]
    return curves[-1] if curves else []


def _chosen(variables: Any, x: Vector, names: Sequence[str] | None) -> list[int]:
    n, known = x.shape[1], [] if names is None else list(names)
    if variables is None:
        movement = np.ptp(x, axis=0) if len(x) else np.zeros(n)
        return sorted((-movement).argsort(kind="stable")[:_MOST_LINES].tolist())
    chosen = []
    for variable in [variables] if isinstance(variables, (str, numbers.Integral)) else variables:
        if isinstance(variable, str):
            if variable not in known:
                advice = suggestion(variable, known) if known else "no names were given"
                raise ValueError(f"unknown variable {variable!r}; {advice}")
            variable = known.index(variable)
        if not -n <= variable < n:
            raise ValueError(f"there is no variable {variable} among {n}")
        chosen.append(int(variable) % n)
    return chosen


def _abscissa(params: list[Any], parameter: Any) -> tuple[str, Vector]:
    rows = [fields(p) or {"p": p} for p in params]
    columns = {key: [row.get(key) for row in rows] for key in rows[0]}
    numeric = {
        key: np.array(values, dtype=float)
        for key, values in columns.items()
        if all(isinstance(value, numbers.Real) for value in values)
    }
    if parameter is None:
        varying = [key for key, values in numeric.items() if np.ptp(values) > 0]
        if len(varying) != 1:
            return "scenario", np.arange(len(params), dtype=float)
        parameter = varying[0]
    elif isinstance(parameter, int) and -len(columns) <= parameter < len(columns):
        parameter = list(columns)[parameter]
    if parameter not in numeric:
        raise ValueError(f"p has no numeric part {parameter!r}; {suggestion(parameter, numeric)}")
    return parameter, numeric[parameter]


def _mark_regimes(ax: Axes, values: Vector, masks: Vector, names: Sequence[str] | None) -> None:
    """Shade every second regime, and name each change above the axes."""
    changed = masks[1:] != masks[:-1]
    changes = changed.any(axis=1).nonzero()[0]
    if not len(changes):
        return
    edges = 0.5 * (values[changes] + values[changes + 1])
    for left, right in zip(edges[::2], [*edges[1::2], values[-1]], strict=False):
        ax.axvspan(left, right, color="0.93", linewidth=0, zorder=0)
    if len(changes) > _MOST_CAPTIONS:
        return
    captions = []
    for k in changes:
        first, *others = changed[k].nonzero()[0].tolist()
        more = f" (+{len(others)})" if others else ""
        captions.append(f"{_plain(label(names, first))} {_CASES[masks[k + 1, first]]}{more}")
    top = ax.secondary_xaxis("top")
    top.set_xticks(edges, captions, rotation=45, ha="left", rotation_mode="anchor", fontsize="small")
