"""What Python users call. The commands call the same functions."""
