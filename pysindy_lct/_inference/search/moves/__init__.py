"""The further models that a fitted one suggests."""
