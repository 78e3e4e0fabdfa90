"""The command line of an ASL solver: `solver [flags] stub [-AMPL] [assignment ...]`.

The terminal's side of a run is here too: errors, output that cannot fail, and Ctrl-C.
"""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from types import FrameType

# Exit statuses beside 0 and 1.
CANNOT_WRITE = 2
INTERRUPTED_EXIT = 130
# AMPL passes one Ctrl-C on twice, so only the third may end the process.
_SIGNALS_TO_ABORT = 3


class Failure(Exception):
    """Ends a run with one line on standard error, and no .sol file."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class Console(io.TextIOBase):
    """Standard output. A closed pipe, a full disk or an odd name must not cost the user the .sol file."""

    def __init__(self) -> None:
        self.error: OSError | None = None

    def write(self, text: str) -> int:
        if self.error is None and sys.stdout is not None:
            encoding = sys.stdout.encoding or "utf-8"
            try:
                sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
                sys.stdout.flush()
            except OSError as error:
                self.error = error
                # Python would try the unwritten text again at exit, and complain.
                with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), sys.stdout.fileno())
        return len(text)


class Interrupts:
    """Turns the first Ctrl-C into KeyboardInterrupt, but only within `raising()`; elsewhere it waits."""

    def __init__(self) -> None:
        self._count = 0
        self._armed = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        try:
            previous = signal.signal(signal.SIGINT, self._handle)
        except ValueError:  # not the main thread, which alone receives signals
            previous = None
        try:
            yield
        finally:
            if previous is not None:
                signal.signal(signal.SIGINT, previous)

    @contextlib.contextmanager
    def raising(self) -> Iterator[None]:
        self._armed = True
        try:
            if self._count:
                raise KeyboardInterrupt
            yield
        finally:
            self._armed = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._count += 1
        if self._count >= _SIGNALS_TO_ABORT:
            raise SystemExit(INTERRUPTED_EXIT)
        if self._armed and self._count == 1:
            raise KeyboardInterrupt


USAGE = """\
usage: {name} [flags] stub[.nl] [-AMPL] [option=value ...]

Solves the mixed complementarity problem in an AMPL .nl file.

flags:
  -?, --help     show this text
  -=             list the options
  -v, --version  show the version
  -s             write stub.sol, as -AMPL does
  -o FILE        write the solution to FILE
  -e             do not echo the options
  --check        examine the model at its starting point instead of solving it
  --             end of flags

Options come from ${name}_options and then from the command line."""
_ACTIONS = {
    "-?": "help",
    "-h": "help",
    "--help": "help",
    "-=": "options",
    "-v": "version",
    "--version": "version",
    "--check": "check",
}


class Command:
    """What the arguments ask for. A plain class, since argparse would double the start-up's overhead."""

    def __init__(self, name: str, arguments: Sequence[str] | None) -> None:
        self.own_process = arguments is None
        alias = name
        if arguments is None:
            alias, arguments = os.path.splitext(os.path.basename(sys.argv[0]))[0], sys.argv[1:]
        self.action = "solve"
        self.stub: str | None = None
        self.from_ampl = False
        self.write_sol = False
        self.echo = os.environ.get("solver_msg") != "0"  # noqa: SIM112
        self._sol_path: str | None = None
        self.assignments: list[tuple[str, str]] = []
        self._given: list[str] = []
        flags_ended = False
        remaining = iter(arguments)
        for argument in remaining:
            if argument in ("-AMPL", "-AMPLln", "-AMPLls"):
                self.from_ampl = self.write_sol = True
            elif argument == "--" and not flags_ended:
                flags_ended = True
            elif argument == "-o" and not flags_ended:
                self._read_flag(argument + next(remaining, ""))
            elif argument.startswith("-") and not flags_ended and not _is_number(argument):
                self._read_flag(argument)
            elif self.stub is None and not (self.action == "options" and "=" in argument):
                self.stub = argument
            else:
                self._given.append(argument)
        self._inherited = _inherited_options(name, alias)

    def read_assignments(self) -> None:
        words = _words(self._inherited)
        for argument, following in zip(self._given, [*self._given[1:], ""], strict=False):
            if argument.endswith("=") and "=" in following:  # as from tol=$TOL with the variable unset
                words += [*_words(argument), ""]
            else:
                words += _argument_words(argument)
        self.assignments = _assignments(words)
        wantsol = {key.lower(): value for key, value in self.assignments}.get("wantsol", "")
        self.write_sol |= wantsol.isdecimal() and int(wantsol) % 2 == 1

    def clear_sol(self) -> None:
        """Remove an earlier answer, which could pass for this run's, and make sure of a place for ours."""
        path = self.sol_path
        self.protect_input(path, "solution")
        try:
            if os.path.isfile(path):
                os.remove(path)
        except OSError as error:
            raise Failure(f"cannot replace {path}: {error.strerror}", CANNOT_WRITE) from None
        writable = os.path.exists(path) or os.access(os.path.dirname(path) or ".", os.W_OK)
        if os.path.exists(self.nl_path) and (os.path.isdir(path) or not writable):
            reason = "it is a directory" if writable else "its directory is missing or read-only"
            raise Failure(f"cannot write {path}: {reason}", CANNOT_WRITE)

    def protect_input(self, path: str, what: str) -> None:
        """Refuse to write `what` to a file that this run reads."""
        stub = self.nl_path[:-3]
        inputs = {self.nl_path: "the model", f"{stub}.row": "the names in", f"{stub}.col": "the names in"}
        inputs |= {value: "the options in" for key, value in self.assignments if key.lower() == "optfile"}
        for source, contents in inputs.items():
            if os.path.isfile(path) and os.path.isfile(source) and os.path.samefile(path, source):
                raise Failure(f"the {what} would overwrite {contents} {source}")

    def _read_flag(self, flag: str) -> None:
        if flag in _ACTIONS:
            self.action = _ACTIONS[flag]
        elif flag == "-s":
            self.write_sol = True
        elif flag == "-e":
            self.echo = False
        elif flag == "-o":
            raise Failure("-o needs the name of a file")
        elif flag.startswith("-o"):
            self._sol_path = flag[2:]
            self.write_sol = True
        else:
            raise Failure(f"unknown flag {flag}; -? lists the flags")

    @property
    def nl_path(self) -> str:
        stub = self.stub or ""
        return stub if stub.lower().endswith(".nl") and not os.path.exists(f"{stub}.nl") else f"{stub}.nl"

    @property
    def sol_path(self) -> str:
        return self._sol_path or f"{self.nl_path[:-3]}.sol"


def _inherited_options(name: str, alias: str) -> str:
    """The options in the environment. Through a link, the link's name says which variable holds them."""
    # PATH reads path_options whatever its file is called, and Pyomo sets pathampl_options.
    owners = ["path", alias] if alias.lower() == "pathampl" else [alias]
    found = [os.environ[key] for owner in owners if (key := f"{owner}_options") in os.environ]
    return " ".join(found) if found else os.environ.get(f"{name}_options", "")


def _is_number(word: str) -> bool:
    return word[1:2].isdigit() or word[1:2] == "."


def _words(text: str) -> list[str]:
    """Split at blanks and at a word's first '=', which is dropped; quotes protect, and double to escape."""
    words: list[str] = []
    position = 0
    after_equals = False
    while position < len(text):
        first = text[position]
        if first.isspace() or (first == "=" and not after_equals):
            after_equals |= first == "="
            position += 1
            continue
        if first in "'\"":
            word, position = _quoted(text, position)
        else:
            start = position
            while position < len(text) and not text[position].isspace():
                if text[position] == "=" and not after_equals:
                    break
                position += 1
            word = text[start:position]
        words.append(word)
        after_equals = False
    return words


def _quoted(text: str, start: int) -> tuple[str, int]:
    quote = text[start]
    end = text.find(quote, start + 1)
    while end >= 0 and text[end + 1 : end + 2] == quote:
        end = text.find(quote, end + 2)
    if end < 0:
        raise Failure(f"a quote is not closed in the options, at character {start + 1}")
    return text[start + 1 : end].replace(2 * quote, quote), end + 1


def _argument_words(argument: str) -> list[str]:
    """As `_words`, but a shell has removed the quotes: 'logfile=my run.log' is one assignment."""
    key, _, value = argument.partition("=")
    if key.isidentifier() and value.strip() and "=" not in value and value.lstrip()[0] not in "'\"":
        return [key, value.strip()]
    return _words(argument)


def _assignments(words: list[str]) -> list[tuple[str, str]]:
    assignments = []
    remaining = iter(words)
    for key in remaining:
        value = "" if key.lower() == "version" else next(remaining, None)
        if value is None:
            raise Failure(f"the option {key} has no value; write {key}=VALUE")
        assignments.append((key, value))
    return assignments
