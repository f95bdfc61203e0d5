"""From records and a description to a fit: regression, likelihood, search and verdict."""
