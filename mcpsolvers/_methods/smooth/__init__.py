"""The smoothing method."""

from .method import METHOD

__all__ = ["METHOD"]
