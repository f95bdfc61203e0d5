"""A model linearised around a path, and the Kalman filter that integrates the path out."""
