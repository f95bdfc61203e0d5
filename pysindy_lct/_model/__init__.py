"""What a model is made of, how it is described, and its table of parameters."""
