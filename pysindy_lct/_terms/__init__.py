"""Library terms as expression trees, which can be evaluated, compiled and exported."""
