"""Built-in flow problems."""
