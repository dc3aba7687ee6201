"""Runs a site on this machine: in processes, or on virtual time."""
