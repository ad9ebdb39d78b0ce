"""The local logarithm: the generator as a sum of pieces, each estimated in the light cone of one variable."""
