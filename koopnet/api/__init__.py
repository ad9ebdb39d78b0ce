"""The public classes and functions: thin, and the only callers of `view` and `storage`."""
