"""Data in separated form: exactly, by cross approximation, or by a fitted TNN."""
