"""Many small problems of one shape, solved together."""
