"""One picture for each command that draws."""
