"""The stages of reading a record. None calls another."""
