"""One model and the records: its best fit, and its evidence."""
