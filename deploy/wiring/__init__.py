"""Turns a site into its actors, each with its bus, clock and devices."""
