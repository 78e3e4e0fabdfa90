"""Write the .sol file in which a solver answers: always as text, which AMPL and Pyomo both read."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ._arrays import Array, where
from ._contents import REAL_SUFFIX, SUFFIX_TARGETS, Suffix
from ._files import PathLike, write_files
from ._header import Header

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._model import Model

# The ASL reads a message through a buffer of 512 bytes, and takes a lone line feed for its end.
_LONGEST_LINE = 500


def write_sol(
    path: PathLike,
    model: Model,
    x: ArrayLike | None,
    *,
    message: str,
    code: int,
    duals: ArrayLike | None = None,
    suffixes: Iterable[Suffix] | None = None,
) -> None:
    """Write a solver's answer. The file appears whole or not at all.

    Parameters
    ----------
    path : str or path-like
        The .sol file to write.
    model : Model
        The model that was solved.
    x : array_like or None
        The variables in the order of the model, or None if there is no point to report.
    message : str
        What the modelling system shows to its user; it may have several lines.
    code : int
        AMPL's ``solve_result_num``: below 100 solved, from 200 infeasible, 400 a limit, 500 a failure.
        As in the ASL, it and the suffixes are left out unless the model's header asks for them.
    duals : array_like, optional
        One for each row.
    suffixes : iterable of Suffix, optional
        Suffixes to return to the caller.

    Raises
    ------
    OSError
        If the file cannot be written; one that was there before is then unchanged.
    """
    header = model._contents.header
    primal_values = _vector("x", x, header.n_variables)
    dual_values = _vector("duals", duals, header.n_rows)
    lines: list[object] = [*_message_lines(message), ""]
    # Without options the ASL omits the counts too, which no reader can follow unless all values are there.
    options = header.options if len(header.options) >= 3 else (1, 1, 0)
    vbtol = [header.vbtol] if options[1] == 3 else []
    lines += ["Options", len(options) + 2 * len(vbtol), *options]
    lines += [header.n_rows, len(dual_values), header.n_variables, len(primal_values), *vbtol]
    lines += [*dual_values, *primal_values]
    ending: list[object] = [f"objno 0 {operator.index(code)}"]
    for suffix in suffixes or ():
        kind, name, indices, values = suffix_entries(Suffix(*suffix), header)
        ending += [f"suffix {kind} {len(indices)} {len(name.encode()) + 1} 0 0", name]
        ending += [f"{index} {value}" for index, value in zip(indices.tolist(), values.tolist(), strict=True)]
    if header.wants_code:  # a caller that does not, such as CasADi, takes the last lines for x
        lines += ending
    text = "\n".join(map(str, lines)) + "\n"
    write_files({os.fspath(path): [text.encode(errors="replace")]})


def suffix_entries(suffix: Suffix, header: Header) -> tuple[int, str, Array, Array]:
    """Check a suffix; return its kind and name, and the indices and values of what is not zero."""
    if suffix.target not in SUFFIX_TARGETS:
        raise ValueError(f"the target of a suffix is one of {SUFFIX_TARGETS}, not {suffix.target!r}")
    if suffix.name.split() != [suffix.name]:
        raise ValueError(f"the name of a suffix is one word, not {suffix.name!r}")
    kind, values = SUFFIX_TARGETS.index(suffix.target), np.atleast_1d(suffix.values)
    sizes = (
        [header.n_variables],
        [header.n_rows, header.n_rows + header.n_logical],
        [header.n_objectives],
        [1],
    )
    if values.ndim != 1 or len(values) not in sizes[kind]:
        raise ValueError(f"suffix {suffix.name!r} has shape {values.shape}; expected ({sizes[kind][0]},)")
    is_real = values.dtype.kind not in "biu" or np.abs(values.astype(float)).max(initial=0) >= 2**31
    indices = where(values != 0)
    return (
        kind + REAL_SUFFIX * int(is_real),
        suffix.name,
        indices,
        values[indices].astype(float if is_real else int),
    )


def _vector(name: str, values: ArrayLike | None, size: int) -> list[float]:
    if values is None:
        return []
    vector = np.asarray(values, dtype=float)
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {vector.shape}; the model needs ({size},)")
    result: list[float] = vector.tolist()
    return result


def _message_lines(message: str) -> list[str]:
    """No line may be empty or read "Options": to the ASL or to Pyomo, either ends the message."""
    lines = []
    for line in message.replace("\0", "").strip("\r\n").splitlines() or [""]:
        width = _LONGEST_LINE if line.isascii() else _LONGEST_LINE // 4
        for start in range(0, len(line) or 1, width):
            part = line[start : start + width]
            lines.append(part + ":" if part.strip() == "Options" else part or " ")
    return lines
