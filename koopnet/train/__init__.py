"""Tensor trains over a product dictionary. Nothing here knows about dynamics."""
