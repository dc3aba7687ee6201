"""Writes fixes and recordings in formats that other programs read."""
