"""Diffusions with a potential, solved by sweeps under the weight exp(−U), and the grids that all solvers share."""
