"""The user's stacked problems: checked once, then evaluated for any subset of their members."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._acceptance.repair import fine_steps
from .._linalg.conversion import repaired
from .._linalg.matrix import Vector, finite
from .._model.evaluator import UNDEFINED, guarded
from .._model.inputs import INFINITE_BOUND, Labels, as_bounds, as_vector, refuse_booleans
from .._model.problem import DIFFERENCES, Problem

_EPS = sys.float_info.epsilon


class Family:
    """B problems in n variables. `members` is an array of their numbers, one for each row of x."""

    def __init__(
        self, fun: Any, x0: Any, bounds: Any, args: Any, kwargs: Mapping[str, Any] | None, jac: Any
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {type(fun).__name__}")
        jac = DIFFERENCES[0] if jac is None or jac is False else jac
        if not (jac is True or callable(jac) or (isinstance(jac, str) and jac in DIFFERENCES)):
            raise ValueError(f"jac must be a callable, True or one of {DIFFERENCES}, not {jac!r}")
        self.x0 = _stacked_start(x0)
        self.size, self.n = self.x0.shape
        self.lower, self.upper = _stacked_bounds(bounds, self.x0.shape)
        listed = args if isinstance(args, tuple) else (args,)
        self._variables = _checked_labels(x0, bounds, listed)
        self._args = [_stacked_argument(value, k, self.size) for k, value in enumerate(listed)]
        self._fun, self._jac, self._kwargs = fun, jac, kwargs or {}
        self.precision = _EPS
        """The machine epsilon of F's values."""
        self.tightened = np.zeros(self.size, dtype=bool)
        """Members whose tiny variables matter, so that differences take tiny steps in them."""
        self.nfev, self.njev = np.zeros(self.size, dtype=int), np.zeros(self.size, dtype=int)

    def fun(self, x: Vector, members: Vector) -> Vector:
        """F, with NaN or infinity in the rows of the members for which it is undefined."""
        self.nfev[members] += 1
        return self._guarded(self._values, x, members, (self.n,))

    def jac(self, x: Vector, f: Vector, members: Vector, is_writable: bool = True) -> Vector:
        """The Jacobians, always finite. Unless they are to be writable, they may be the user's own array."""
        self.njev[members] += 1
        if isinstance(self._jac, str):
            array = self._differences(x, f, members)
        else:
            array = self._guarded(self._derivatives, x, members, (self.n, self.n), copy=is_writable)
        return array if finite(array) else repaired(array)

    def problem(self, member: int) -> Problem:
        """One member as an ordinary problem."""
        members = np.array([member])

        def fun(x: Vector) -> Any:
            return self._values(x[None], members)[0]

        def jac(x: Vector) -> Any:
            return self._derivatives(x[None], members)[0]

        bounds = self.lower[member], self.upper[member]
        return Problem(fun, self.x0[member], bounds, jac=self._jac if isinstance(self._jac, str) else jac)

    def _call(self, function: Callable[..., Any], x: Vector, members: Vector, part: int) -> Any:
        # The function gets copies, so it may change them.
        args = [value.take(members, 0) if stacked else value for value, stacked in self._args]
        value = function(x.copy(), *args, **self._kwargs)
        paired = isinstance(value, (tuple, list)) and len(value) == 2
        if self._jac is not True:
            if paired and np.ndim(value[1]) == 3:
                raise ValueError("fun returned a pair that looks like (F, Jacobian); pass jac=True")
            return value
        if not paired:
            raise ValueError("with jac=True, fun must return the pair (F, Jacobian)")
        return value[part]

    def _values(self, x: Vector, members: Vector) -> Vector:
        value = self._call(self._fun, x, members, 0)
        self._variables.add(value, "the value of fun", [1])
        f = _shaped(value, x.shape, "fun")
        if f.dtype == np.float32:
            self.precision = float(np.finfo(np.float32).eps)
        if x.dtype.kind == "c" and f.dtype.kind != "c":
            raise ValueError('jac="cs" needs a fun that returns complex values at complex points')
        return f

    def _derivatives(self, x: Vector, members: Vector) -> Vector:
        value = self._call(self._fun if self._jac is True else self._jac, x, members, 1)
        shape = (len(x), self.n, self.n)
        return _shaped(np.broadcast_to(value, shape) if np.shape(value) == shape[1:] else value, shape, "jac")

    def _guarded(
        self,
        evaluate: Callable[[Vector, Vector], Vector],
        x: Vector,
        members: Vector,
        shape: tuple[int, ...],
        copy: bool = True,
    ) -> Vector:
        """A domain error does not say whose it is, so the members are halved until it does."""
        if (value := guarded(evaluate, x, members)) is not UNDEFINED:
            if value.dtype.kind == "c" and x.dtype.kind != "c":
                value = np.where(value.imag == 0, value.real, np.nan)
            return np.array(value, x.dtype, order="C") if copy else np.ascontiguousarray(value, x.dtype)
        if len(x) == 1:
            return np.full((1, *shape), np.nan, dtype=x.dtype)
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        return np.concatenate([self._guarded(evaluate, x[half], members[half], shape) for half in halves])

    def _differences(self, x: Vector, f: Vector, members: Vector) -> Vector:
        """One or two calls for each column, at points inside the bounds."""
        array = np.empty((*x.shape, self.n))
        if self._jac == "cs":
            for j, unit in enumerate(np.eye(self.n)):
                array[:, :, j] = 1e20 * self.fun(x + 1e-20j * unit, members).imag
            return array
        central = self._jac == "3-point"
        size = self.precision ** (1 / 3 if central else 1 / 2) * np.maximum(np.abs(x), 0.1)
        if (tightened := self.tightened[members]).any():
            fine = fine_steps(x, self.lower[members], self.upper[members])
            size = np.where(tightened[:, None] & (fine > 0), fine, size)
        above, below = np.minimum(x + size, self.upper[members]), np.maximum(x - size, self.lower[members])
        if not central:
            above, below = np.where(above - x >= 0.5 * (x - below), above, below), x
        widths = np.where(above == below, np.inf, above - below)

        def moved(j: int, target: Vector) -> Vector:
            point = x.copy()
            point[:, j] = target[:, j]
            return self.fun(point, members)

        for j in range(self.n):
            array[:, :, j] = (moved(j, above) - (moved(j, below) if central else f)) / widths[:, j, None]
        return array


def _shaped(value: Any, shape: tuple[int, ...], what: str) -> Vector:
    array = np.asarray(value)
    if array.dtype.kind in "bO" and array.ndim:
        refuse_booleans(array, what)
        array = as_vector(array.ravel(), f"the value of {what}").reshape(array.shape)
    if array.dtype.kind not in "fiuc":
        raise ValueError(f"{what} must return an array of numbers, not {type(value).__name__}")
    if array.shape == shape:
        return array
    if shape[1] == 1 and array.size == shape[0]:
        return array.reshape(shape)
    raise ValueError(
        f"{what} returned shape {array.shape} for x of shape {shape[:2]}, but must return {shape}. "
        "It is called on subsets of the members, so whatever differs by member must come through args."
    )


def _reals(value: Any, what: str) -> Vector:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cUS":
            raise TypeError(f"it has the type {array.dtype}")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold real numbers: {error}") from None


def _checked_labels(x0: Any, bounds: Any, args: tuple[Any, ...]) -> Labels:
    """The variables' labels, after checking that pandas objects agree in those and in the members'."""
    members, variables = Labels(), Labels()
    stacked = {"x0": x0} | {f"args[{k}]": value for k, value in enumerate(args)}
    for what, value in stacked.items():
        members.add(value, what, [0])
        variables.add(value, what, [1])
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if isinstance(sides, (tuple, list)) and len(sides) == 2:
        for what, side in zip(("the lower bounds", "the upper bounds"), sides, strict=True):
            is_stacked = np.ndim(side) == 2
            variables.add(side, what, [int(is_stacked)])
            members.add(side, what, [0] if is_stacked else [])
    return variables


def _stacked_start(x0: Any) -> Vector:
    start = _reals(x0, "x0")
    if start.ndim != 2 or start.shape[1] == 0:
        raise ValueError(
            f"x0 must have shape (B, n), one row for each member, not {start.shape}; "
            "for a common start pass np.tile(x0, (B, 1))"
        )
    if not np.isfinite(start).all():
        member, i = np.argwhere(~np.isfinite(start))[0]
        raise ValueError(f"x0 must be finite, but is {start[member, i]} for x[{i}] of member {member}")
    return start


def _stacked_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Vector, Vector]:
    """Bounds that all members share take no memory for each."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    two_sides = isinstance(bounds, (tuple, list, np.ndarray)) and len(bounds) == 2
    if not two_sides or max(map(np.ndim, bounds)) < 2:
        lower, upper = as_bounds(bounds, shape[1])
        return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
    lower, upper = _side(bounds[0], shape, "lower", -np.inf), _side(bounds[1], shape, "upper", np.inf)
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        member = np.argwhere(~valid)[0, 0]
        try:
            as_bounds((lower[member], upper[member]), shape[1])
        except ValueError as error:
            raise ValueError(f"in member {member}, {error}") from None
    return lower, upper


def _side(side: Any, shape: tuple[int, ...], which: str, absent: float) -> Vector:
    values = np.asarray(side)
    if values.dtype == object:
        values = np.where(np.equal(values, np.array(None)), absent, values)
    values = _reals(values, f"the {which} bounds")
    values[np.abs(values) >= INFINITE_BOUND] *= np.inf
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"the {which} bounds have shape {values.shape}, which does not broadcast to x0's {shape}"
        ) from None


def _stacked_argument(value: Any, position: int, size: int) -> tuple[Any, bool]:
    """The argument, and whether it has a row for each member."""
    if not (isinstance(value, list) or hasattr(value, "__array__")) or np.ndim(value) == 0:
        return value, False
    # `take` would copy the whole of an array with any other layout at every call.
    array = np.ascontiguousarray(value)
    if len(array) != size:
        raise ValueError(
            f"args[{position}] has shape {array.shape}, but each array in args needs one row for each of "
            f"the {size} members; pass what they share through kwargs"
        )
    return array, True
