"""Loops that Numba compiles. They are optional: `loading.py` says whether a job has them."""
