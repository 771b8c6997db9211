"""Derivatives in the parameters that need no solve for each of them."""
