"""Read, evaluate and write AMPL's .nl models and .sol answers, with NumPy alone."""

from __future__ import annotations

from ._contents import Suffix
from ._errors import NLError
from ._files import decode_text
from ._model import Model
from ._reader import parse, read
from ._sol import write_sol

__all__ = ["Model", "NLError", "Suffix", "decode_text", "parse", "read", "write_sol"]
