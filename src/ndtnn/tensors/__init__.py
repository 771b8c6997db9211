"""Quadrature, separated functions and their algebra."""
