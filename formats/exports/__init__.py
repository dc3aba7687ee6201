"""Fixes and recordings as other programs take them."""
