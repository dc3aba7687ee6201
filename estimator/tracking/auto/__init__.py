"""The default tracker, which needs no tuning. docs/explanation/algorithms.md explains how its parts fit together."""
