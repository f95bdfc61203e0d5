"""What the user knows of a model, and how that binds to the columns of a record."""
