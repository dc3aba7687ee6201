"""Reads and writes the files that users handle: logs, tables, settings, samples and exports."""
