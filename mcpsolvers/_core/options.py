"""Validated options, shared by all three entry points."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from functools import cache, lru_cache
from typing import Any, TypeVar

T = TypeVar("T")

_PLAIN = (bool, int, float, str)
_WORDS = dict.fromkeys(("1", "yes", "true", "on"), True) | dict.fromkeys(("0", "no", "false", "off"), False)


def option(
    default: Any,
    doc: str,
    *,
    choices: tuple[str, ...] = (),
    low: float = 0,
    high: float = math.inf,
    strict: bool = False,
    kind: type | None = None,
) -> Any:
    """A field of an options class.

    Its type is that of the default unless `kind` is given; `object` takes anything, and then `choices`
    limits only strings. A number lies in [low, high], or in (low, high) if `strict`. A default of None
    allows None.
    """
    rules = {"doc": doc, "choices": choices, "range": (low, high, strict), "kind": kind or type(default)}
    return field(default=default, metadata=rules)


def iteration_limit(default: int) -> Any:
    """The `maxiter` field, for a method that needs another default."""
    return option(default, "Iterations in the whole solve.")


def verdict_option() -> Any:
    """The `verdict` field, which batches have too."""
    return option(
        "confirmed",
        "A success must be a solution in any units (confirmed), or only be within the tolerance (absolute).",
        choices=("confirmed", "absolute"),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Options:
    """What every method takes."""

    maxiter: int = iteration_limit(2000)
    time_limit: float = option(math.inf, "Seconds for the whole solve.")
    presolve: bool = option(True, "Remove constant and singleton rows, and defined variables.")
    scaling: str = option(
        "auto",
        "Scale rows and variables (full), rows alone, or nothing; auto is the method's choice.",
        choices=("auto", "full", "rows", "none"),
    )
    keep_feasible: bool = option(True, "Evaluate F only inside the bounds.")
    equations: Any = option(None, "Mask of rows that must be zero even at a bound.", kind=object)
    keep_iterates: bool = option(False, "Keep every iterate in the result's history.")
    verdict: str = verdict_option()
    exhaustive: bool = option(
        False, "Search to the end, even if the model appears to have no solution. A proof still stops it."
    )
    factorizer: str = option(
        "auto",
        "Sparse factors by SciPy or by the extra `fast`; auto takes the one predicted to be quicker.",
        choices=("auto", "scipy", "fast"),
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    from difflib import get_close_matches

    names = sorted(known)
    nearest = get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    return (f"did you mean {nearest[0]!r}? " if nearest else "") + "Choose from: " + ", ".join(names) + "."


def build_options(cls: type[T], given: Mapping[str, Any] | None) -> T:
    """An instance of an options class. Values may be strings, as on a command line."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"options must be a dict, not {type(given).__name__}")
    if not given:
        defaults: T = _defaults(cls)  # type: ignore[arg-type]
        return defaults
    if all(type(value) in _PLAIN for value in given.values()):
        # Checking them again would cost a small solve a thirtieth of its time.
        remembered: T = _remembered(cls, tuple(given), *given.values())  # type: ignore[arg-type]
        return remembered
    return _built(cls, given)


def _built(cls: type[T], given: Mapping[str, Any]) -> T:
    known = _fields(cls)  # type: ignore[arg-type]
    for name in given:
        if name not in known:
            raise ValueError(f"unknown option {name!r}; {suggestion(name, known)}")
    return cls(**{name: _checked(known[name], value) for name, value in given.items()})


def describe_options(cls: type) -> list[tuple[str, Any, str]]:
    """The name, default and description of each option."""
    described = []
    for name, entry in _fields(cls).items():
        choices = entry.metadata.get("choices")
        doc = entry.metadata.get("doc", "") + (f" One of: {', '.join(choices)}." if choices else "")
        described.append((name, entry.default, doc))
    return described


@lru_cache(maxsize=64, typed=True)
def _remembered(cls: type, names: tuple[str, ...], *values: Any) -> Any:
    return _built(cls, dict(zip(names, values, strict=True)))


@cache
def _defaults(cls: type) -> Any:
    return cls()


@cache
def _fields(cls: type) -> dict[str, Field[Any]]:
    return {entry.name: entry for entry in fields(cls)}


def _checked(entry: Field[Any], value: Any) -> Any:
    kind, choices = entry.metadata.get("kind", type(entry.default)), entry.metadata.get("choices")
    if value is None and (entry.default is None or entry.name in ("maxiter", "time_limit")):
        return entry.default
    if kind is bool:
        if str(value).lower() not in _WORDS:
            raise ValueError(f"option {entry.name} must be true or false, not {value!r}")
        return _WORDS[str(value).lower()]
    if kind in (int, float):
        return _checked_number(entry, value, kind)
    if choices and (kind is str or isinstance(value, str)):
        if str(value).lower() not in choices:
            raise ValueError(f"option {entry.name} cannot be {value!r}; {suggestion(value, choices)}")
        return str(value).lower()
    return value


def _checked_number(entry: Field[Any], value: Any, kind: type) -> float:
    try:
        number = float(value) if isinstance(value, (str, numbers.Real)) else math.nan
    except ValueError:
        number = math.nan
    if math.isnan(number) or isinstance(value, bool) or (kind is int and not number.is_integer()):
        wanted = "an integer" if kind is int else "a number"
        raise ValueError(f"option {entry.name} must be {wanted}, not {value!r}")
    low, high, strict = entry.metadata.get("range", (-math.inf, math.inf, False))
    if not (low < number < high if strict else low <= number <= high):
        interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        raise ValueError(f"option {entry.name} must lie in {interval}, not {value!r}")
    return int(number) if kind is int else number
