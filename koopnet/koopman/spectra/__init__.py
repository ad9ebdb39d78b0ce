"""Eigenvalues, modes, singular functions and metastable sets of an estimated generator."""
