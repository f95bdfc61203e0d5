"""How controls act between their rows."""
