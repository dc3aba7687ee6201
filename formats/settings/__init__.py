"""Reads and checks TOML settings, such as site files and experiment files."""
