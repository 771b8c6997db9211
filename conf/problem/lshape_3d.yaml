# The two-dimensional L-shape, times [0, 1].
domain:
  - [[0, 1], [0, 0.5], [0, 1]]
  - [[0, 0.5], [0.5, 1], [0, 1]]
exact: exp(0.2*x + 0.3*y + 0.1*z + 0.2*x*y + 0.15*y*z + 0.1*x*z)
reaction: 1
boundary: neumann
