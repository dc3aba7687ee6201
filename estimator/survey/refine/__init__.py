"""Improves roughly known positions of nodes from a walk, by Doppler alone. See docs/explanation/survey.md."""
