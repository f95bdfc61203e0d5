"""What to tell the user: intervals, probabilities, challengers and checks."""
