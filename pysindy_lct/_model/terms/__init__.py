"""Library terms and formulas as expression trees, to evaluate, compile and export."""
