"""TQB-IRKA: the sweep, its bases, acceleration, stopping and checkpoints."""
