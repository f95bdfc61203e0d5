"""The one simulator: a compiled interpreter of expression trees, stepped by collocation."""
