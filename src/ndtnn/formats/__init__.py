"""How the unknown is stored, and how one sweep improves it. Read `base.py` first."""
