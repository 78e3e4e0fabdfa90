"""From agents' optimisation problems to their KKT conditions."""
