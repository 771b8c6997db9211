"""A sum of tensor trains, one on each of the largest boxes of a union."""
