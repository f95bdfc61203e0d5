"""Continuing a record: by the fitted equations, and by an autoregression."""
