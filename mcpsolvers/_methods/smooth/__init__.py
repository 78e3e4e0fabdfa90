"""The smoothing method."""
