"""The experiment files that come with dopplernet, which `experiment` accepts by name."""
