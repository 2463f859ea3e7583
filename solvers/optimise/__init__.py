"""One problem, one loop: an objective, bounds in order of rank, and a model of the dose that is a little wrong."""
