"""The proposals of the search. Each gives starts to fit, from the models so far."""
