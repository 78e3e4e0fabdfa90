"""Pickles of version 0.2.0 and earlier look for this class here."""

from ._format.sol import Solution

__all__ = ["Solution"]
