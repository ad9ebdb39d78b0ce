"""Sparse drift and diffusion of a random process."""
