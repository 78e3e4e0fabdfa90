"""`sensitivity`: how a solution moves with the parameters of F and of the bounds."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning
from scipy.sparse import csc_array, hstack, issparse

from .._api.solve import check_tolerance
from .._core.driver import ACCEPTED_TOLERANCE
from .._core.inputs import as_bounds
from .._core.parametric import ParametricProblem
from .._core.user_system import UNDEFINED, UserSystem, guarded
from .._linalg.matrix import Vector, finite
from .flat import Flat
from .implicit import Sensitivity, SolutionPoint
from .kinks import near_kink

_STEP = sys.float_info.epsilon ** (1 / 3)
# A change below this fraction of a value has lost too many digits to be a difference.
_RESOLVED = 1e-9


def sensitivity(
    fun: Callable[..., Any],
    x: Any,
    p: Any,
    bounds: Any = (-np.inf, np.inf),
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    jac_p: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    equations: Any = None,
    tol: float | None = None,
    names: Sequence[str] | None = None,
) -> Sensitivity:
    """Differentiate the solution of a mixed complementarity problem with respect to its parameters.

    Parameters
    ----------
    fun : callable
        ``fun(x, p, *args, **kwargs)`` returns F, as for `sweep`.
    x : array_like or OptimizeResult
        A solution at `p`. Any other point is a ValueError.
    p : float, array_like, or dict of floats
        The parameters. The entries of a dict count in their order.
    bounds : tuple, list of tuples, Bounds or callable, optional
        As for `root_mcp`, or ``bounds(p)``, which returns them.
    args, kwargs, jac, jac_sparsity, names : optional
        As for `root_mcp`, except that differences are "3-point" by default.
    jac_p : callable, optional
        Takes the arguments of `fun` and returns the derivative of F by p, dense or sparse, with a column
        for each parameter. By default it is differenced, at two calls of `fun` for each parameter.
    equations : array_like of bool, optional
        Rows that must be zero even when their variable is at a bound.
    tol : float, optional
        The largest residual of `x`; 1e-6 by default.

    Returns
    -------
    Sensitivity
        ``dxdp`` of shape ``(n, *p.shape)``; ``forward(dp)``, which is ``dxdp @ dp``, and
        ``adjoint(weights)``, which is ``weights @ dxdp``, each for one more solve;
        ``success``, ``message``, ``singular``, ``degenerate`` and ``active_mask``.

    Warns
    -----
    OptimizeWarning
        If a pair is degenerate, the system is singular or F has no derivative by a parameter. ``success``
        is then false.

    Examples
    --------
    >>> sensitivity(lambda x, p: x**2 - p, [2.0], 4.0, (0, None)).dxdp.round(6)
    array([0.25])
    """
    if jac_p is not None and not callable(jac_p):
        raise TypeError(f"jac_p must be a function of x and p, not {type(jac_p).__name__}")
    scheme = "3-point" if jac is None or jac is False else jac
    stated = {"jac": scheme, "jac_sparsity": jac_sparsity, "equations": equations, "names": names}
    model = ParametricProblem(fun, bounds, args, kwargs, stated)
    return differentiate(model, x["x"] if isinstance(x, dict) and "x" in x else x, Flat(p), tol, jac_p)


def differentiate(
    model: ParametricProblem, x: Any, flat: Flat, tol: float | None, jac_p: Any = None
) -> Sensitivity:
    check_tolerance(tol)
    p = flat.restore(flat.values)
    with np.errstate(all="ignore"):
        problem = model.problem(x, p, model.bounds(p))
        point = SolutionPoint(problem, ACCEPTED_TOLERANCE if tol is None else tol)
        given = None
        if jac_p is not None:
            value = model.call(jac_p, point.x.copy(), p)
            given = _parameter_jacobian(value, (len(point.x), len(flat.values)))
        differences = _Forcing(model, flat, point)
        forcing, rough = differences.matrix(given)
        kinks = near_kink(point, differences.relative_changes())
        # A fixed variable with F = 0 is degenerate only if a parameter pulls its bounds apart.
        point.degenerate = kinks & point.paired & (~point.fixed | differences.parted)
    result = Sensitivity(point, forcing, flat.shape, {k: flat.name(k) for k in rough})
    if not result.success:
        warnings.warn(result.message, OptimizeWarning, stacklevel=3)
    return result


def _parameter_jacobian(value: Any, shape: tuple[int, int]) -> Any:
    if not issparse(value):
        value = np.asarray(value, dtype=float)
        if value.size == shape[0] * shape[1] and (value.shape[:1] == shape[:1] or 1 in shape):
            value = value.reshape(shape)
    if value.shape != shape:
        raise ValueError(f"jac_p returned shape {value.shape}, but x and p need {shape}")
    return csc_array(value, dtype=float, copy=True)


class _Forcing:
    """Differences in p with the active variables carried along by their bounds, so F stays in its box."""

    def __init__(self, model: ParametricProblem, flat: Flat, point: SolutionPoint) -> None:
        self._model, self._flat, self._point = model, flat, point
        self._bounds = point.system.lower, point.system.upper
        self._sizes = np.where(point.free, point.term_sizes(), np.abs(point.x))
        self.parted = np.zeros(len(point.x), dtype=bool)
        self._at_p = self._evaluate(flat.values)
        self._centre = self._values(self._at_p)

    def matrix(self, given: Any) -> tuple[Any, list[int]]:
        """The right-hand sides for `Sensitivity`, and the parameters for which there is none."""
        free, count = self._point.free, len(self._flat.values)
        if given is None:
            given, differenced = csc_array((len(free), count)), list(range(count))
        else:
            given.data[~free[given.indices]] = 0.0
            differenced = (
                [k for k in range(count) if self._moves_a_bound(k)] if self._model.has_moving_bounds else []
            )
        if differenced:
            columns = {k: csc_array(self._column(k)[:, None]) for k in differenced}
            given = csc_array(hstack([columns[k] if k in columns else given[:, [k]] for k in range(count)]))
        undefined = ~np.isfinite(given.data)
        rough = np.unique(given.indptr.searchsorted(undefined.nonzero()[0], side="right") - 1)
        given.data[undefined] = 0.0
        return given, rough.tolist()

    def relative_changes(self) -> list[Vector]:
        """F_p dp in every row, for two dp with entries of about the size of p's; zero where undefined."""
        values, changes = self._flat.values, [np.zeros(len(self._sizes))]
        centre = self._at_p
        for shares in np.random.default_rng(0).uniform(0.5, 1.5, (2, len(values))):
            moved = self._evaluate(values * (1 + (-1) ** len(changes) * _STEP * shares))
            if centre is not None and moved is not None:
                changes.append((moved[1] - centre[1]) / _STEP)
        return changes

    def _shifted(self, k: int, step: float) -> Vector:
        values = self._flat.values.copy()
        values[k] += step
        return values

    def _place(self, values: Vector) -> tuple[Vector, tuple[Vector, Vector]] | None:
        """x on the bounds that these parameters give, with those bounds; None if there are none."""
        point, (lower, upper) = self._point, self._bounds
        if self._model.has_moving_bounds:
            if (stated := guarded(self._model.bounds, self._flat.restore(values))) is UNDEFINED:
                return None
            try:
                lower, upper = as_bounds(stated, len(point.x))
            except ValueError:  # such as a capacity of zero, made negative
                return None
            self.parted |= lower < upper
        x = np.where(point.mask < 0, lower, np.where(point.mask > 0, upper, point.x))
        return (x, (lower, upper)) if finite(x) else None

    def _moves_a_bound(self, k: int) -> bool:
        step = _STEP * max(abs(self._flat.values[k]), 1.0)
        places = [self._place(self._shifted(k, sign * step)) for sign in (1, -1)]
        active = ~self._point.free
        bound = np.where(self._point.mask < 0, *self._bounds)[active]
        return any(place is None or (place[0][active] != bound).any() for place in places)

    def _evaluate(self, values: Vector) -> tuple[Vector, Vector] | None:
        """x on its bounds and F there, for these parameters."""
        if (place := self._place(values)) is None:
            return None
        x, bounds = place
        f = UserSystem(self._model.problem(x, self._flat.restore(values), bounds)).fun(x)
        return None if f is None else (x, f)

    def _values(self, pair: tuple[Vector, Vector] | None) -> Vector | None:
        """F in the free rows and the bound in the others."""
        return None if pair is None else np.where(self._point.free, pair[1], pair[0])

    def _column(self, k: int) -> Vector:
        """A step in proportion to the parameter, and longer ones for rows in which that leaves no trace."""
        step = _STEP * (abs(self._flat.values[k]) or 1.0)
        column = self._difference(k, step)
        while step < 1e-2 * _STEP and (faint := np.abs(step * column) <= _RESOLVED * self._sizes).any():
            step = min(max(1e3 * step, 1e-9 * _STEP), _STEP)
            longer = self._difference(k, step)
            column = np.where(faint & np.isfinite(longer), longer, column)
        return column

    def _difference(self, k: int, step: float) -> Vector:
        """The slope of a parabola through three points; NaN where its two secants disagree, as at a kink.

        The steps are unequal, because equal ones would agree on an odd function such as a cube root.
        """
        secants = []
        for length in (step, -0.5 * step, 2 * step, -step):
            value = self._values(self._evaluate(self._shifted(k, length)))
            if value is not None and self._centre is not None:
                secants.append((length, (value - self._centre) / length))
            if len(secants) == 2:
                (a, along_a), (b, along_b) = secants
                allowed = 1e-2 * np.abs(along_a) + _RESOLVED * self._sizes / step + 1e-3
                slope = (b * along_a - a * along_b) / (b - a)
                return np.where(np.abs(along_a - along_b) <= allowed, slope, np.nan)
        return np.full(len(self._sizes), np.nan)
