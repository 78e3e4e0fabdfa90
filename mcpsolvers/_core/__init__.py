"""The problem, its options and the one driver that owns limits, the best point and the verdict."""
