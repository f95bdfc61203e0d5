"""The estimators and the scorer: settings in, results out."""
