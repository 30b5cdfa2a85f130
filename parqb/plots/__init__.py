"""Figures. They are built without pyplot, so they need no display."""
