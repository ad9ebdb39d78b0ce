"""The classical fit of a formula: one deterministic solution for each run, and a likelihood of its residuals."""
