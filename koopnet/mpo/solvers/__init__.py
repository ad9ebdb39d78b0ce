"""The public solvers and their results. Each chooses between the methods of `rare` and of `lattice`."""
