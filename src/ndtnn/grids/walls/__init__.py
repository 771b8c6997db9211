"""Operators with a fractional part: the band-limited symbol, and a potential for the wall."""
