"""Markov jump processes: written down, simulated, and fitted to snapshots."""
