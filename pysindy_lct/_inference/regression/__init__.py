"""Smoothing, and sparse regression at given delays."""
