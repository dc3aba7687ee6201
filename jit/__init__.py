"""Compiles code with Numba, and keeps the result on disk. This is the only I/O that the mathematics may cause."""
