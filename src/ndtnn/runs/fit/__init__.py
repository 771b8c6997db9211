"""A fit of parameters to observations. Start at `run.py`."""
