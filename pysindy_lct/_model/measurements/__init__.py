"""How a column was measured: what the user may declare, and the kinds of noise."""
