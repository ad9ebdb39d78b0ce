"""The best linear model of a record, and the static nonlinearities that are added to it."""
