"""The snapshots as the likelihood takes them: all runs in one array."""
