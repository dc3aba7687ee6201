"""A run's messages on disk."""
