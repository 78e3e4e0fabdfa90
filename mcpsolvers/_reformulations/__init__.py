"""Equations whose roots solve the MCP. Each gives a value and the two diagonals of its Jacobian."""
