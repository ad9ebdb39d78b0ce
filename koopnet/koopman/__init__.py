"""The Koopman generator: reduced matrix, logarithm, networks and queries."""
