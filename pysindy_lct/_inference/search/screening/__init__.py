"""Regressions that foresee a model's score far more cheaply than a fit."""
