"""The relative sizes below which a float64 quantity is taken for rounding error."""

EPSILON = 2.0**-52  # The error of one operation.
ROUNDOFF = 2e-15  # The error of a few operations: values that differ by no more are equal.
LOSSLESS = 1e-14  # A truncation tolerance that drops only the rounding error of a train's sums.
NOISE = 1e-13  # The error in the values of a long formula, or of a train after many operations.
