"""Explanations from outside the library, which the winner must beat."""
