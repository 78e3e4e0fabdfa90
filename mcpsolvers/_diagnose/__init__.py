"""The faults of a model that show without solving it."""
