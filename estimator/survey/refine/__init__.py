"""Improves roughly known positions of nodes from a walk, by Doppler alone. docs/how-to/refining.md gives the method."""
