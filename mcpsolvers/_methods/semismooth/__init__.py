"""The semismooth Newton method."""

from .method import METHOD

__all__ = ["METHOD"]
