"""The distributed system and its quadratic operators."""
