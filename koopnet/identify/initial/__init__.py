"""Initial estimates of the equations, by regression, for the likelihood to refine."""
