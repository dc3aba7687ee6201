"""Devices as their drivers meet them: bytes on a port, a socket or a pipe, faults included."""
