"""A fitted model in use: its results, predictions, forecasts and reports."""
