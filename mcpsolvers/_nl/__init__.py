"""From .nl models to Problems and back."""

from .files import read_nl, write_nl

__all__ = ["read_nl", "write_nl"]
