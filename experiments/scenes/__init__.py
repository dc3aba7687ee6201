"""Generates synthetic readings and samples whose truth is known."""
