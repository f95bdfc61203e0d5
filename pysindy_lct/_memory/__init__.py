"""Kernels, and the delayed signals that they make."""
