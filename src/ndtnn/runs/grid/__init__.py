"""A run on uniform lattices, and each question on one of them."""
