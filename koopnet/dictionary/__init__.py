"""Bases of one variable, and their tensor product over all variables."""
