"""Regressions that predict a model's score far more cheaply than a fit."""
