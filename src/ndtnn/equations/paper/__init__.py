"""Builds the equation of the paper's model, with one narrow Gaussian kernel."""
