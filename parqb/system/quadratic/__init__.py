"""The quadratic term H, as a sparse tensor or in element form."""
