"""What can be added to a model: each kind has its columns and its prior."""
