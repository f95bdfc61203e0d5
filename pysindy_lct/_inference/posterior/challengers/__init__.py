"""Explanations from outside the library, which share the posterior with its equations."""
