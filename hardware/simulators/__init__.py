"""Simulates devices at the level that their drivers see: bytes on a port, a socket or a pipe, faults included."""
