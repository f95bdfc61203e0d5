"""An equation in other forms: SymPy, LaTeX, JSON and ordinary differential equations."""
