"""Experiments: trials over a grid of settings and seeds, and their report."""
