"""Pickles of version 0.2.0 look for this class here."""

from ._agents.kkt import Answer

__all__ = ["Answer"]
