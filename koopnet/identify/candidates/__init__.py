"""The record of a candidate model, its cross-validation, and the rule that compares two of them."""
