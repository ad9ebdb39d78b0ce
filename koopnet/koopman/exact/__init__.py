"""The generator of known equations, built from their terms and not from data."""
