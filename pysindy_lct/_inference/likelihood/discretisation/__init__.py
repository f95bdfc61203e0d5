"""The mesh that carries the path, and the samples and controls as seen from it."""
