"""The default method and the stages that only it runs."""

from .method import METHOD

__all__ = ["METHOD"]
