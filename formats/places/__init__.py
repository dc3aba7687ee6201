"""Reads tables of places (nodes, starts and truth), in metres or in degrees."""
