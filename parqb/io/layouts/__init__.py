"""Users' names and shapes of arrays, and how they become a system's rows."""
