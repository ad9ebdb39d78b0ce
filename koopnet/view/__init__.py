"""Drawings, plots and notebook views. Only `canvas` imports matplotlib when it is itself imported."""
