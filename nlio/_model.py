"""The model that a .nl file describes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import Array, offsets, where
from ._contents import Contents, Evaluator, Suffix, paired_row_bounds, suffix_entries
from ._evaluate import make_evaluator
from ._tape import ADD, CONSTANT, OBJECTIVE, ROW, VARIABLE, Tape

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.sparse import csr_array

    from ._explain import Fault


_FLOAT = np.dtype(float)


class Model:
    """Variables, rows and their derivatives, in the order of the file.

    Made by `read`, `parse` and `build`. A model never changes, so threads can share it;
    `replace` gives a changed copy.

    Attributes
    ----------
    x0, lower, upper : ndarray
        Start and bounds of the variables; a missing bound is infinite.
    row_lower, row_upper : ndarray
        Bounds of the row bodies. Those of a complementarity row only restate its flag.
    partners : ndarray of int
        By row: the variable that it is complementary to, from 0, or -1.
    partner_flags : ndarray of int
        By row: which bounds of its partner the file calls finite; 1 lower, 2 upper, 3 both.
    integer : ndarray of bool
        By variable: whether it is integer or binary.
    n_objectives, n_logical : int
        Objectives and logical constraints are kept and written, but not evaluated.
    variable_names, row_names : list of str or None
        From the .col and .row files, if there are any.
    indptr, indices : ndarray of int
        The Jacobian's pattern in CSR form, with sorted indices.
    constant_entries : ndarray of bool
        Over the pattern: whether the derivative is the same at every point. A row with only
        such entries is linear.
    duals : ndarray or None
        Starting values of the duals.
    suffixes : tuple of Suffix
        The suffixes that the file declares.
    """

    def __init__(
        self,
        contents: Contents,
        variable_names: list[str] | None = None,
        labels: list[str] | None = None,
        evaluator: Evaluator | None = None,
    ) -> None:
        header = contents.header
        self._evaluator = evaluator or make_evaluator(contents)
        self._evaluate, self._jacobian_values, pattern, self.constant_entries = self._evaluator
        self._contents = contents._replace(jacobian=pattern)
        self._labels = labels  # of rows, logical constraints and objectives
        self._shape = (header.n_variables,)
        self.x0, self.lower, self.upper = contents.x0, contents.lower, contents.upper
        self.row_lower, self.row_upper = contents.row_lower, contents.row_upper
        self.partners, self.partner_flags = contents.partners, contents.partner_flags
        self.duals, self.suffixes = contents.duals, contents.suffixes
        self.n_objectives, self.n_logical = header.n_objectives, header.n_logical
        self.variable_names = variable_names
        self.row_names = None if labels is None else labels[: header.n_rows]
        self.indptr = offsets(np.bincount(pattern.rows, minlength=header.n_rows)).astype(np.int32)
        self.indices = pattern.columns
        self.integer = np.zeros(header.n_variables, bool)
        for start, stop in header.integer_ranges():
            self.integer[start:stop] = True

    def __repr__(self) -> str:
        pairs = np.count_nonzero(self.partners >= 0)
        sizes = f"{len(self.x0)} variables, {len(self.partners)} rows ({pairs} complementary)"
        return f"<nlio.Model: {sizes}, {len(self.indices)} Jacobian entries>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._contents, self.variable_names, self._labels)

    def evaluate(self, x: ArrayLike) -> Array:
        """Compute the row bodies.

        Parameters
        ----------
        x : array_like, shape (n,)

        Returns
        -------
        ndarray, shape (m,)
            A new array. A row with an operation outside its domain is NaN, even where IEEE
            arithmetic would recover, as in ``1 / (1 / 0)``. A branch that is not taken does not count.
        """
        if type(x) is not np.ndarray or x.dtype is not _FLOAT or x.shape != self._shape:
            x = self._point(x)
        return self._evaluate(x)

    def evaluate_in_order(self, x: ArrayLike, rows: ArrayLike) -> Array:
        """Compute some row bodies slowly, one operation at a time, so that they round as in the ASL.

        It is a second opinion on rows for which `evaluate` gives a finite value.

        Parameters
        ----------
        x : array_like, shape (n,)
        rows : array_like of int

        Returns
        -------
        ndarray
            One value for each of `rows`.
        """
        from ._evaluate.in_order import evaluate_in_order

        return evaluate_in_order(
            self._contents, self._point(x), np.arange(len(self.partners))[np.asarray(rows)]
        )

    def jacobian_values(self, x: ArrayLike) -> Array:
        """Compute the exact derivatives of the row bodies.

        Parameters
        ----------
        x : array_like, shape (n,)

        Returns
        -------
        ndarray
            A new array in the order of `indices`; infinite or NaN where no derivative exists.
        """
        if type(x) is not np.ndarray or x.dtype is not _FLOAT or x.shape != self._shape:
            x = self._point(x)
        return self._jacobian_values(x)

    def jacobian(self, x: ArrayLike) -> csr_array:
        """Compute the Jacobian as a sparse array.

        Parameters
        ----------
        x : array_like, shape (n,)

        Returns
        -------
        scipy.sparse.csr_array, shape (m, n)
            It has the same pattern at every point, and shares no memory with the model.
        """
        from scipy.sparse import csr_array

        parts = (self.jacobian_values(x), self.indices.copy(), self.indptr.copy())
        return csr_array(parts, shape=(len(self.partners), len(self.x0)))

    def explain(self, x: ArrayLike, limit: int | None = 20) -> list[Fault]:
        """Find the operations that cannot be evaluated or differentiated at a point.

        Parameters
        ----------
        x : array_like, shape (n,)
        limit : int or None
            The most rows to report.

        Returns
        -------
        list of Fault
            One for each row in trouble, those without a value first; empty if all is finite.
        """
        from ._explain import explain

        point = self._point(x)
        values, slopes = self.evaluate(point), self.jacobian_values(point)
        return explain(self._contents, self.row_names, point, values, slopes, limit)

    def replace(self, **changes: Any) -> Model:
        """Make a copy with other data.

        Parameters
        ----------
        **changes
            Any of `x0`, `lower`, `upper`, `row_lower`, `row_upper`, `partners`, `partner_flags`,
            `duals`, `suffixes`, `variable_names` and `row_names`, and `row_offsets`: constants to
            add to the row bodies. Unless given, the flags follow the partners' bounds.

        Returns
        -------
        Model
        """

        check_changeable(changes)
        contents = with_data(self._contents, changes)
        header = contents.header
        variable_names, labels = self.variable_names, self._labels
        if "variable_names" in changes:
            variable_names = checked_names("variable_names", changes["variable_names"], header.n_variables)
        if "row_names" in changes:
            others = labels[header.n_rows :] if labels else []
            labels = checked_names("row_names", changes["row_names"], header.n_rows)
            labels = labels and labels + others
        evaluator = self._evaluator if contents.tape is self._contents.tape else None
        return Model(contents, variable_names, labels, evaluator)

    def _objective_variables(self) -> Array:
        """The variables on which an objective depends; defined variables count as they are numbered."""
        tape = self._contents.tape
        in_objective = (tape.kinds == OBJECTIVE).repeat(np.diff(tape.starts))
        in_expressions = tape.values[in_objective & (tape.ops == VARIABLE)].astype(np.intp)
        return np.concatenate([self._contents.gradients.columns, in_expressions])

    def _point(self, x: ArrayLike) -> Array:
        if np.iscomplexobj(x):
            raise TypeError("x must be real")
        point = np.asarray(x, dtype=float)
        if point.shape != self._shape:
            raise ValueError(f"x has shape {point.shape}, but the model has {self._shape[0]} variables")
        return point


_BY_VARIABLE = ("x0", "lower", "upper")
_BY_ROW = ("row_lower", "row_upper", "duals")
_OTHERS = ("partners", "partner_flags", "row_offsets", "suffixes", "variable_names", "row_names")


def check_changeable(keys: Iterable[str]) -> None:
    known = _BY_VARIABLE + _BY_ROW + _OTHERS
    for key in set(keys).difference(known):
        raise TypeError(f"{key!r} cannot be replaced; choose among {', '.join(known)}")


def with_data(contents: Contents, changes: dict[str, Any]) -> Contents:
    """Apply the changes other than names."""
    n, m = contents.header.n_variables, contents.header.n_rows
    fields: dict[str, Any] = {}
    for key, values in changes.items():
        if key == "duals" and values is None:
            fields[key] = None
        elif key in _BY_VARIABLE or key in _BY_ROW:
            fields[key] = checked_vector(key, values, n if key in _BY_VARIABLE else m)
        elif key == "partners":
            fields[key] = checked_integers(key, values, m, -1, n - 1)
        elif key == "partner_flags":
            fields[key] = checked_integers(key, values, m, 0, 3)
        elif key == "row_offsets":
            fields["tape"] = _shifted(contents.tape, checked_vector(key, values, m))
        elif key == "suffixes":
            fields[key] = tuple(
                Suffix(name, target, np.array(data, ndmin=1)) for name, target, data in values
            )
            for suffix in fields[key]:
                suffix_entries(suffix, contents.header)
    contents = contents._replace(**fields)
    is_paired, flags = contents.partners >= 0, contents.partner_flags
    if "partner_flags" not in changes and changes.keys() & {"partners", "lower", "upper"}:
        flags = (np.isfinite(contents.lower) + 2 * np.isfinite(contents.upper))[contents.partners]
    lower, upper = paired_row_bounds(flags)
    return contents._replace(
        partner_flags=flags * is_paired,
        row_lower=np.where(is_paired, lower, contents.row_lower),
        row_upper=np.where(is_paired, upper, contents.row_upper),
    )


def checked_vector(name: str, values: Any, size: int) -> Array:
    """A new float vector without NaN; a scalar is repeated."""
    vector = np.array(values, dtype=float)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {vector.shape}; expected ({size},)")
    vector = np.full(size, vector)
    if np.isnan(vector).any():
        raise ValueError(f"{name}[{np.isnan(vector).argmax()}] is NaN")
    return vector


def checked_integers(name: str, values: Any, size: int, low: int, high: int) -> Array:
    """A new vector of whole numbers from `low` to `high`."""
    vector = checked_vector(name, values, size)
    for k in where(np.clip(np.floor(vector), low, high) != vector)[:1]:
        raise ValueError(f"{name}[{k}] is {vector[k]:g}; expected a whole number from {low} to {high}")
    return vector.astype(np.intp)


def checked_names(what: str, names: Iterable[object] | None, size: int) -> list[str] | None:
    """Names that a file with one to a line gives back unchanged."""
    if names is None:
        return None
    result = [str(name).replace("\r", " ").replace("\n", " ").strip() for name in names]
    if len(result) != size:
        raise ValueError(f"{what} has {len(result)} names; expected {size}")
    if "" in result:
        raise ValueError(f"{what}[{result.index('')}] is empty")
    return result


def _shifted(tape: Tape, row_offsets: Array) -> Tape:
    if not row_offsets.any():
        return tape
    expressions = where(tape.kinds == ROW)
    shifts, roots = row_offsets[tape.indices[expressions]], tape.starts[expressions]
    is_constant = tape.ops[roots] == CONSTANT  # a linear row must keep a plain constant
    values = tape.values.copy()
    values[roots[is_constant]] += shifts[is_constant]
    others = where(~is_constant & (shifts != 0))
    ops, new_values = np.tile([ADD, CONSTANT], len(others)), shifts[others].repeat(2)
    return tape._replace(values=values).prefixed(
        expressions[others], np.full(len(others), 2), ops, new_values
    )
