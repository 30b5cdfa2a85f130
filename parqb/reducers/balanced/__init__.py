"""Balancing along trajectories of the reference model, and fitting the result."""
