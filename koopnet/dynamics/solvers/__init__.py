"""Running equations for users: flows, maps and random paths, and their equilibria."""
