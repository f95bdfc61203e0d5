"""What to tell the user: intervals, rivals and checks."""
