"""The first models of a search, and the ranges in which it looks."""
