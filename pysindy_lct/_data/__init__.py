"""From arrays and frames to validated records."""
