"""The site files that come with dopplernet, which commands accept by name."""
