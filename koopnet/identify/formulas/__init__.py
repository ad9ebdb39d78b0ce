"""Fitting the unknown constants of the user's own formula."""
