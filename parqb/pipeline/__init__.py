"""Whole jobs, from a system to a result: what the commands and the Python interface share."""
