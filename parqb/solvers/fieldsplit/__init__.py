"""Shifted saddle-point solves by FGMRES with a Schur-complement preconditioner."""
