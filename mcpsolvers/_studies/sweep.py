"""Lets a sweep that version 0.1.0 pickled be loaded."""

from .._sweep import SweepResult

__all__ = ["SweepResult"]
