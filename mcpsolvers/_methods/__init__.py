"""A short recipe for each method, the searches that they share, and the registry."""
