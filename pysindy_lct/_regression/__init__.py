"""Sparse regression of derivatives on terms, at given delays."""
