"""Pickles of version 0.2.0 look for this class here."""

from . import SweepResult

__all__ = ["SweepResult"]
