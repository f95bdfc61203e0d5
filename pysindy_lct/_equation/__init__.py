"""A finished model: simulation, stability, symbolic forms and storage."""
