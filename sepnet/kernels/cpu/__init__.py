"""Numba kernels. Imported on first use, since Numba is slow to load."""
