"""Installs a site on its hosts, and runs its nodes there."""
