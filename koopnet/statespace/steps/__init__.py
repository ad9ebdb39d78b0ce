"""The step from one snapshot to the next, with its derivatives. It is all that a likelihood knows of the dynamics."""
