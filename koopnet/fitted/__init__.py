"""A finished model, and what can be done with it: simulating, smoothing, forecasting and scoring."""
