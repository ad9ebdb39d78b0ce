"""Equations as data, and running them. Nothing here knows of fitting."""
