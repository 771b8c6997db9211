"""The Lightning classes: `tnn_module.py` trains a network, `solver_module.py` steps a solver."""
