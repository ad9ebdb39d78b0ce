"""Equations laid out as arrays, and the numba kernels that evaluate and integrate them."""
