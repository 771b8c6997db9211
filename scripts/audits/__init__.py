"""The parts of scripts/audit.py. They use only the public names of ndtnn."""
