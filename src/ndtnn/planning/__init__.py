"""From a problem and its settings to the method that solves it."""
