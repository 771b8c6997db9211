"""The commands: train, predict and report."""
