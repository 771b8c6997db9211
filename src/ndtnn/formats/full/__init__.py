"""Full tensors of coefficients, in up to three dimensions."""
