"""Benchmarks. docs/reference/benchmarks.md has their figures."""
