"""Formulas: their parser, values and derivatives, and their structure."""
