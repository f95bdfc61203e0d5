"""The one posterior over the fitted models, and what is read from it."""
