"""Builds the equation of a problem with an `operator`."""
