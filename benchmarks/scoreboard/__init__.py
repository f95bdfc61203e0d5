"""A fixed part of every study, beside the recorded figures: ``make scoreboard``."""
