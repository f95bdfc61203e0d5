"""The paper's search over a grid of delays."""
