"""Input signals: formulas, sampled files and Python functions."""
