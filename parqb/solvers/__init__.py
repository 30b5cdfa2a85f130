"""Shifted saddle-point solvers, and the farm that deals shifts to groups of ranks."""
