"""The per-axis networks, the TNN and the tensor-train network."""
