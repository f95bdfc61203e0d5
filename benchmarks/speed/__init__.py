"""The package beside the code that it replaces. Run it with ``make bench``."""
