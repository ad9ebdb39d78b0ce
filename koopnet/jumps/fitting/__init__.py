"""Fitting a jump process to snapshots. `pipeline.py` has the steps."""
