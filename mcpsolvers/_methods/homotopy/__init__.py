"""The probability-one homotopy method."""

from .method import METHOD

__all__ = ["METHOD"]
