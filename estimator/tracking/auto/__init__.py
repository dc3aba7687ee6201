"""The default tracker, which needs no tuning. docs/algorithms.md explains how its parts fit together."""
