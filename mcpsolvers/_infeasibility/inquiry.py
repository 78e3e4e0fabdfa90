"""The looks that one solve takes, and what each finding is enough for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._acceptance.backward_error import RELATIVE_TOLERANCE
from .._core.driver import Driver
from .._core.records import Certificate
from .._core.status import Finished, Status
from .._linalg.matrix import Vector
from .._model.evaluator import Point, evaluated
from .._model.inputs import label
from .._model.system import System
from .relaxation import Enclosure, exact_enclosure, required_signs, strengthened, tangent
from .sampling import Sampler
from .search import Search

# Without a proof, the solver first gets this much work, in which a small problem sees many restarts.
_UNPROVED_WORK = 900
# A variable that a step multiplies by this takes part in the divergence.
_GROWTH = 2.0
# The rows that are most violated, and as many of the largest variables, seed a search near an iterate.
_SUSPECTS = 12
# Simplex pivots for a unit of work, and the number of variables that doubles the cost of one. With these, the
# linear program on all rows takes about half as long as the solver has.
_PIVOTS_PER_UNIT = 4
_VARIABLES_PER_PIVOT = 1500
# A conflict keeps the residual up. Once that has fallen this far, looking everywhere can wait for the end.
_NEARLY_SOLVED_RATIO = 1e-7
# The place of a failure is the rows with at least this fraction of the residual, if they are few.
_PLACE_FRACTION = 0.1
# In mixed units one row can dwarf many that fail too, so the others count as solved only far below it.
_SOLVED_FRACTION = 1e-4
_FEW_ROWS = 10
_FEW_ROWS_FRACTION = 0.02
_SAME_RESIDUAL_RATIO = 1.5
# The solve gives up when so many stages, and this fraction of them, have ended there. Where stages are cheap
# it waits until their number times the work is the last figure. The values are empirical.
_MIN_REPEATS = 3
_REPEATED_FRACTION = 0.6
_REPEATED_WORK = 20_000
# Once the residual has fallen this far, the model is more likely hard than wrong.
_CLOSE_RATIO = 1e-4


class Inquiry:
    """Each method ends the solve if it finds enough."""

    def __init__(self, driver: Driver, may_give_up: bool) -> None:
        self._may_give_up = may_give_up
        self._driver, self._user, self._start = driver, driver.user, driver.start
        self._sampler = Sampler(driver.user, driver.start, driver.clock)
        self._screened: list[Search] = []
        self._tentative: Certificate | None = None
        """A proof whose gap is within the tolerance, which counts only once the solver has failed."""
        self._growing: Vector | None = None
        self._early_divergence: tuple[Vector, Vector] | None = None
        """Two iterates that came before the solver had done enough work for samples to count."""
        self._mark, self._gave_up = math.inf, ""
        self._endings: list[bool] = []
        """For each stage since the residual was last halved, whether it ended at the best point's place."""
        self.work = 0.0

    @cached_property
    def _enclosure(self) -> Enclosure | None:
        return exact_enclosure(self._user, self._start)

    @cached_property
    def _exact(self) -> Search | None:
        return self._search(self._enclosure)

    @cached_property
    def _sampled(self) -> Search | None:
        return None if self._user.linear else self._search(tangent(self._user, self._start), self._sampler)

    def _search(self, enclosure: Enclosure | None, sampler: Sampler | None = None) -> Search | None:
        if enclosure is None:
            return None
        system = enclosure.inequalities(*required_signs(self._user), self._user.lower, self._user.upper)
        return Search(system, self._driver.clock, None if sampler is None else sampler.refute)

    @property
    def _may_be_unproved(self) -> bool:
        return self.work >= _UNPROVED_WORK and self._may_give_up

    def _searches(self, exact_only: bool) -> Iterator[Search]:
        if self._exact is not None:
            yield self._exact
        if not exact_only and self._may_be_unproved and self._sampled is not None:
            self._sampler.best = self._driver.settle() or self._start
            yield self._sampled

    def _try(self, find: Callable[[Search], Certificate | None], exact_only: bool = False) -> None:
        for search in self._searches(exact_only):
            if search not in self._screened:
                self._screened.append(search)
                self._consider(search.in_short_conflicts())
            self._consider(find(search))

    def screen(self) -> None:
        """Only the conflicts of one or two rows, which any other look begins with."""
        self._try(lambda _: None, exact_only=True)

    def along(self, before: Vector, after: Vector) -> None:
        """The iterates have diverged from one point to the other."""
        self._growing = np.abs(after) > _GROWTH * np.abs(before)
        move = (after - before) * self._growing
        self._try(lambda search: search.along(move), exact_only=self._exact is not None)
        self._growing = None
        is_untried = self._exact is None and not self._may_be_unproved
        self._early_divergence = (self._early_divergence or (before, after)) if is_untried else None

    def near(self, system: System, x: Vector) -> None:
        """The solver has stalled at this point."""
        if self._early_divergence is not None and self._may_be_unproved:
            self.along(*self._early_divergence)
        if (point := self._evaluated(system, x)) is None:
            return
        errors = self._user.errors(point.x, point.f)

        def find(search: Search) -> Certificate | None:
            if search.system.excess(point.x).max() <= self._driver.acceptable_tol:
                return None
            suspects, sizes = np.zeros(len(errors), dtype=bool), search.system.terms(np.ones(len(errors)))
            for score in (errors, errors / (sizes + (sizes == 0)), np.abs(point.x - self._start.x)):
                suspects[np.argsort(-score * search.system.has_sides(), kind="stable")[:_SUSPECTS]] = True
            return search.near(suspects)

        self._try(find)
        if self._may_be_unproved and not self._user.linear:
            self._sampler.best = self._driver.settle() or self._start
            self._consider(self._sampler.row_of_constant_sign())

    def everywhere(self, exact_only: bool = False) -> None:
        best = self._driver.settle()
        if (
            not exact_only
            and best is not None
            and best.residual < _NEARLY_SOLVED_RATIO * self._start.residual
        ):
            return
        self._on_all_rows(exact_only)

    def _on_all_rows(self, exact_only: bool) -> None:
        pivots = int(_PIVOTS_PER_UNIT * self.work / (1 + self._user.n / _VARIABLES_PER_PIVOT))
        self._try(lambda search: search.everywhere(pivots), exact_only=True)
        if (search := self._strengthened) is not None:
            self._consider(self._with_held_variables(search, search.in_short_conflicts()))
            self._consider(self._with_held_variables(search, search.everywhere(pivots)))
        if not exact_only:
            self._try(lambda search: None if search is self._exact else search.everywhere(pivots))

    @cached_property
    def _strengthened(self) -> Search | None:
        if self._enclosure is None or self._exact is None:
            return None
        system, plain = (
            strengthened(self._user, self._enclosure, self._driver.acceptable_tol),
            self._exact.system,
        )
        parts = ("row_lower", "row_upper", "lower", "upper")
        is_same = all(np.array_equal(getattr(system, part), getattr(plain, part)) for part in parts)
        return None if is_same else Search(system, self._driver.clock)

    def _with_held_variables(self, search: Search, certificate: Certificate | None) -> Certificate | None:
        """A variable that its own row holds on a bound takes part with that row, at weight zero."""
        if certificate is None:
            return None
        lower, upper = certificate.lower, certificate.upper
        is_raised = search.system.lower[lower] > self._user.lower[lower]
        is_lowered = search.system.upper[upper] < self._user.upper[upper]
        held = np.setdiff1d(np.concatenate([lower[is_raised], upper[is_lowered]]), certificate.rows)
        return certificate._replace(
            rows=np.append(certificate.rows, held),
            weights=np.pad(certificate.weights, (0, len(held))),
            lower=np.append(lower[~is_raised], upper[is_lowered]),
            upper=np.append(upper[~is_lowered], lower[is_raised]),
        )

    def finish(self) -> None:
        """The solve has failed, so any certificate is better than none."""
        self._on_all_rows(exact_only=False)
        self._driver.certificate = self._tentative
        if self._tentative is None and self._gave_up:
            self._driver.notes.append(self._gave_up)

    def note_ending(self, system: System, x: Vector) -> None:
        """Give up if most stages have come no further than the same few rows."""
        if self._tentative is not None and len(self._driver.stages) >= _MIN_REPEATS:
            raise Finished(Status.STALLED)
        point, best = self._evaluated(system, x), self._driver.settle()
        if point is None or best is None or best.residual < _CLOSE_RATIO * self._start.residual:
            return
        if best.residual < 0.5 * self._mark:
            self._mark, self._endings = best.residual, []
        self._endings.append(self._is_same_place(point, best))
        repeats = sum(self._endings)
        enough = max(_REPEATED_FRACTION * len(self._endings), _REPEATED_WORK / self.work)
        if repeats >= max(enough, _MIN_REPEATS):
            self._gave_up = f"It gave up after {repeats} attempts ended there; exhaustive=True searches on."
            raise Finished(Status.STALLED)

    def _is_same_place(self, point: Point, best: Point) -> bool:
        """Methods weigh the rows differently, so where all else is solved the residuals may differ."""
        n, errors = self._user.n, self._user.errors(point.x, point.f)
        place = self._user.errors(best.x, best.f) > _PLACE_FRACTION * best.residual
        if not place[errors.argmax()] or place.sum() > max(_FEW_ROWS, _FEW_ROWS_FRACTION * n):
            return False
        others = int(np.count_nonzero(errors > _SOLVED_FRACTION * point.residual))
        return point.residual < _SAME_RESIDUAL_RATIO * best.residual or others <= _FEW_ROWS_FRACTION * n

    def _evaluated(self, system: System, x: Vector) -> Point | None:
        x = self._user.project(system.to_user(x))
        return evaluated(self._user, x) if np.isfinite(x).all() else None

    def _data_size(self, certificate: Certificate) -> float:
        return float(np.abs(certificate.weights * self._start.f[certificate.rows]).sum())

    def _consider(self, certificate: Certificate | None) -> None:
        if certificate is None:
            return
        driver = self._driver
        # Otherwise some point may yet be within the tolerance, which would count as a solution.
        is_beyond_tolerance = certificate.gap > driver.acceptable_tol * np.abs(certificate.weights).sum()
        if not is_beyond_tolerance:
            if certificate.proved and certificate.gap > RELATIVE_TOLERANCE * self._data_size(certificate):
                self._tentative = certificate
            return
        driver.certificate = certificate
        if self._growing is not None and (rows := certificate.rows[self._growing[certificate.rows]]).size:
            driver.notes.append(
                f"In the attempt, {label(self._user.problem.names, int(rows[0]))} grew without limit."
            )
        raise Finished(Status.INFEASIBLE if certificate.proved else Status.APPEARS_INFEASIBLE)
