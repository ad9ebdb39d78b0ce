"""Sparse equations: selection, refinement against the flow, and simulation."""
