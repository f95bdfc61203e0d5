"""Kernels, and the one convolution."""
