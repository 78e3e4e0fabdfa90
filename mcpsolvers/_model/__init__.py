"""The problem as its user states it, and the guarded view of it that the methods get."""
