"""The nonlocal equation: its terms, right-hand side, energy, residual and errors."""
