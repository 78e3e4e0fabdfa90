"""What a solve returns, as plain records. The compiled kernel fills them without loading any method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from .status import Status

if TYPE_CHECKING:
    from .._linalg.matrix import Vector

TARGET_TOLERANCE = 1e-8
ACCEPTABLE_TOLERANCE = 1e-6


class Iteration(NamedTuple):
    """One iteration, for the history, the log and the callback. Number 0 is the start."""

    nit: int
    stage: str
    residual: float
    step: float = math.nan
    note: str = ""
    parameter: float = math.nan
    """The homotopy, smoothing or perturbation parameter, if the method has one."""
    x: Vector | None = None


class History(list[Iteration]):
    """A list that keeps a printed result short."""

    def __repr__(self) -> str:
        return f"<{len(self)} records>"


class Stage(NamedTuple):
    """One attempt within a solve. `method` and `options` repeat it alone."""

    name: str
    status: Status
    nit: int
    residual: float
    method: str
    options: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<{self.name}: {self.status.name} after {self.nit} iterations>"


class Certificate(NamedTuple):
    """Any solution has ``weights @ F[rows] >= 0``, yet within the bounds that sum is at most ``-gap``.

    Attributes
    ----------
    rows : ndarray of int
        The conflicting entries of F, those that add most to the gap first.
    weights : ndarray
        Positive where the condition F >= 0 is used, negative for F <= 0. The largest has size 1.
    lower, upper : ndarray of int
        The variables whose lower, or upper, bound takes part in the conflict.
    gap : float
        By how much the weighted rows miss.
    proved : bool
        Whether it was checked on the model's own coefficients and expressions, with rounding allowed for.
        Otherwise it rests on samples of F.
    """

    rows: Vector
    weights: Vector
    lower: Vector
    upper: Vector
    gap: float
    proved: bool


class Outcome(NamedTuple):
    """The fields of `OptimizeResult`, for entry points that do without SciPy."""

    x: Vector
    fun: Vector
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    njev: int
    residual: float
    active_mask: Vector
    method: str
    stages: list[Stage]
    history: list[Iteration]
    warnings: list[str]
    certificate: Certificate | None = None

    @property
    def at_rounding(self) -> bool:
        """A success only because rounding in some row exceeds the accepted tolerance."""
        return self.status == Status.ACCEPTABLE and self.residual > ACCEPTABLE_TOLERANCE
