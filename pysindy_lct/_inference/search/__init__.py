"""Which models to try, within a budget."""
