"""What a Pyomo model says: its components, conditions and values."""
