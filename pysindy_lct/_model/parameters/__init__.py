"""The one table of a model's parameters, each with its name, transform, prior and bounds."""
