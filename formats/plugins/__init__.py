"""Loads Python code that users wrote, such as their own models, filters and policies."""
