"""`sweep`: one model over many parameter values."""

from __future__ import annotations

import math
import sys
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._api.prepared import check_tolerance
from .._core.options import build_options
from .._core.status import Status
from .._differences import Sparsity, is_searched
from .._linalg.matrix import Vector
from .._methods.registry import get_method
from .._model.inputs import as_mask
from .._model.problem import ParametricProblem
from .order import coordinates, fields, listed, nearest, rounds
from .scenario import Bundle, Record, Solver
from .workers import Workers, open_workers

_BAR_WIDTH = 30
_REDRAW_SECONDS = 0.2


class ProgressBar:
    def __init__(self, total: int, shown: bool) -> None:
        self._total, self._shown = total, shown
        self._done = self._failed = 0
        self._began, self._drawn, self._length = perf_counter(), -math.inf, 0
        self._draw()

    def advance(self, success: bool) -> None:
        self._done += 1
        self._failed += not success
        if perf_counter() - self._drawn >= _REDRAW_SECONDS:
            self._draw()

    def close(self) -> None:
        self._draw("\n")

    def _draw(self, end: str = "") -> None:
        if not self._shown:
            return
        self._drawn = perf_counter()
        done, total, seconds = self._done, self._total, self._drawn - self._began
        bar = "#" * (_BAR_WIDTH * done // max(total, 1))
        line = f"[{bar:.<{_BAR_WIDTH}}] {done}/{total}, {self._failed} failed, {seconds:.0f} s"
        if done and not end:
            line += f", about {seconds * (total - done) / done:.0f} s left"
        print("\r" + line.ljust(self._length), end=end, file=sys.stderr, flush=True)
        self._length = len(line)


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    params: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "auto",
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    jac_sparsity: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    warm_start: bool = True,
    progress: bool = False,
    workers: Any = 1,
) -> SweepResult:
    """Solve one mixed complementarity problem for each of many parameter values.

    A scenario that fails or raises is recorded, and the rest go on. Ctrl-C returns what has finished, with
    a warning. The results are the same whatever `workers` is.

    Parameters
    ----------
    fun : callable
        ``fun(x, p, *args, **kwargs)`` returns F. A callable `jac` takes the same arguments.
    x0 : array_like
        The start of the first scenario, and the second try of one whose warm start fails.
    params : iterable or DataFrame
        The values of p: numbers, tuples, dicts, rows of an array, or any other objects. The rows of a
        DataFrame come as dicts.
    bounds : tuple, list of tuples, Bounds or callable, optional
        As for `root_mcp`, or ``bounds(p)``, which returns them.
    method, args, kwargs, jac, jac_sparsity, tol, options, names : optional
        As for `root_mcp`. Limits in `options` apply to each solve.
    warm_start : bool, optional
        Start each scenario from the solution of a near one. If false, all start from `x0`.
    progress : bool, optional
        Draw a progress bar on standard error.
    workers : int, map-like callable or executor, optional
        A number of processes (-1 for all processors), a callable such as ``multiprocessing.Pool().map``,
        or an object with ``submit``, such as a `concurrent.futures` executor or a Dask client.

    Returns
    -------
    list of OptimizeResult
        One for each scenario, in input order, ready for ``pandas.DataFrame``. Each has ``p``, the parts of
        p by name, the variables by name if `names` is given, the fields of `root_mcp` but for ``stages``
        and ``history``, and ``error``, which is None or a traceback. The list also has the arrays ``x``,
        ``fun``, ``success``, ``status``, ``residual``, ``nit`` and ``active_mask``, a row for each scenario.

    Examples
    --------
    >>> sweep(lambda x, p: x**2 - p, [1.0], [9, 4, -1], (0, None)).x.round(6).ravel()
    array([3., 2., 0.])
    """
    values = listed(params)
    model = ParametricProblem(
        fun, bounds, args, kwargs, {"jac": jac, "jac_sparsity": jac_sparsity, "names": names}
    )
    # A mistake that every scenario would repeat is raised here instead.
    checked = model.problem(x0, None, None if callable(bounds) else bounds)
    model.label_orders = dict(checked._label_orders)
    check_tolerance(tol)
    as_mask(build_options(get_method(method).options, options).equations, len(checked.x0))
    solver = Solver(model, checked.x0, {"method": method.lower(), "tol": tol, "options": options})
    pool = open_workers(workers)
    run = _Run(solver, values, pool, ProgressBar(len(values), progress))
    try:
        run.solve(warm_start, isinstance(checked.jac, str) and is_searched(len(checked.x0), jac_sparsity))
    except KeyboardInterrupt:
        notice = f"the sweep was interrupted after {len(run.records)} of {len(values)} scenarios"
        warnings.warn(notice, OptimizeWarning, stacklevel=2)
    finally:
        run.progress.close()
        pool.close()
    records = [run.records.get(k) or solver.unsolved(Status.INTERRUPTED) for k in range(len(values))]
    if records and all(record["error"] for record in records):
        notice = f"every scenario of the sweep raised an exception. The first:\n{records[0]['error']}"
        warnings.warn(notice, OptimizeWarning, stacklevel=2)
    rows = [_row(p, record, checked.names) for p, record in zip(values, records, strict=True)]
    return SweepResult(rows, len(checked.x0), checked.names)


class _Run:
    def __init__(self, solver: Solver, params: list[Any], pool: Workers, bar: ProgressBar) -> None:
        self.solver, self.params, self.pool, self.progress = solver, params, pool, bar
        self._packed = pool.pack(solver)
        self.records: dict[int, Record] = {}
        self._solved = np.zeros(len(params), dtype=bool)

    def solve(self, warm_start: bool, finds_sparsity: bool = False) -> None:
        count = len(self.params)
        if not (warm_start and count):
            # The first scenario finds the pattern for all, and the last adds what a zero parameter hid.
            scouts = np.unique([0, count - 1])[:count] if finds_sparsity else np.zeros(0, dtype=int)
            for members in (*scouts[:, None], np.setdiff1d(np.arange(count), scouts)):
                self._solve_round(members, [None] * len(members))
            return
        points = coordinates(self.params)
        for members in rounds(count):
            starts: list[Vector | None] = [None] * len(members)
            if self._solved.any():
                starts = [self.records[k]["x"] for k in nearest(points, self._solved.nonzero()[0], members)]
            self._solve_round(members, starts)

    def _solve_round(self, members: Vector, starts: Sequence[Vector | None]) -> None:
        size = 1 + int(len(members) / self.pool.most_tasks)
        cases = [(self.params[k], start) for k, start in zip(members, starts, strict=True)]

        found: deque[Sparsity] = deque(maxlen=1)

        def receive(position: int, value: list[Record] | Exception) -> None:
            scenarios = members[position * size : (position + 1) * size].tolist()
            if isinstance(value, Exception):
                reason = "its worker failed with"
                value = [self.solver.unsolved(Status.ERROR, reason, value) for _ in scenarios]
            for k, record in zip(scenarios, value, strict=True):
                if "sparsity" in record:
                    found.append(record.pop("sparsity"))
                self.records[k], self._solved[k] = record, record["success"]
                self.progress.advance(record["success"])

        parts = (self.pool.pack(cases[k : k + size]) for k in range(0, len(members), size))
        self.pool.run([Bundle(self._packed, part) for part in parts], receive)
        # Only between rounds, so that what a scenario starts from does not depend on the workers.
        if found:
            self.solver.sparsity = found.pop()
            self._packed = self.pool.pack(self.solver)


def _row(p: Any, record: Record, names: Sequence[str] | None) -> OptimizeResult:
    row = {"p": p}
    variables = () if names is None else zip(map(str, names), record["x"].tolist(), strict=True)
    for name, value in (*fields(p).items(), *variables):
        while name in row or name in record:
            name += "_"
        row[name] = value
    return OptimizeResult(row | record)


def _stacked(field: str, dtype: type, wide: bool = False) -> Any:
    def stack(self: SweepResult) -> Vector:
        array: Vector = np.array([row[field] for row in self], dtype=dtype)
        return array.reshape(len(self), self._n) if wide else array

    return property(stack, doc=f"`{field}` of every scenario, as an array.")


class SweepResult(list[OptimizeResult]):
    """A list of the scenarios' results, in input order, ready for ``pandas.DataFrame``.

    Attributes
    ----------
    x, fun, active_mask : ndarray, shape (scenarios, n)
        Those fields of all the results, with a row for each scenario.
    success, status, residual, nit : ndarray, shape (scenarios,)
        Likewise, with an entry for each scenario.
    """

    x = _stacked("x", float, wide=True)
    fun = _stacked("fun", float, wide=True)
    active_mask = _stacked("active_mask", int, wide=True)
    success = _stacked("success", bool)
    status = _stacked("status", int)
    residual = _stacked("residual", float)
    nit = _stacked("nit", int)

    def __init__(self, rows: list[OptimizeResult], n: int, names: Sequence[str] | None) -> None:
        super().__init__(rows)
        self._n, self._names = n, names

    def __repr__(self) -> str:
        return f"<sweep of {len(self)} scenarios, {np.count_nonzero(self.success)} solved>"
