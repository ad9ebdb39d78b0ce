"""From the chosen model to the result: standard errors, warnings and the verdict."""
