"""Stationary states, slow rates and committors of a random process, solved for in a tensor train."""
