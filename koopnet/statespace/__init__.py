"""State-space models and their likelihood. This package fits a given model, and knows nothing of the search."""
