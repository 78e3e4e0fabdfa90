from .semismooth import METHOD

__all__ = ["METHOD"]
