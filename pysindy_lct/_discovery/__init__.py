"""The untuned fit: screen, refine, select, and say how sure it is."""
