"""Communicators, row layouts, and failing together."""
