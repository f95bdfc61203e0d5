"""Steady states, their characteristic roots, and where stability is lost."""
