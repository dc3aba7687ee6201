"""Improves roughly known positions of nodes from a walk, by Doppler alone. docs/explanation/survey.md gives the method."""
