"""The figures and the warnings that a run reports."""
