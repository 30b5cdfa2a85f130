"""Readers of other programs' files: one module a format, each giving arrays by name."""
