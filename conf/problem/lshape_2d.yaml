# The unit square without its upper right quarter.
domain:
  - [[0, 1], [0, 0.5]]
  - [[0, 0.5], [0.5, 1]]
exact: exp(0.2*x + 0.3*y + 0.2*x*y)
reaction: 1
boundary: neumann
