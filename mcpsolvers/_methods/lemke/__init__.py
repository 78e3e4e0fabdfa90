"""Complementary pivoting."""

from .method import METHOD

__all__ = ["METHOD"]
