"""Bases that learn from trajectories: POD, and TQB-IRKA enriched with POD modes."""
