"""Reads logs of readings, from a table or from a recording."""
