# @package _global_
# The non-tensor Neumann problem at d = 3 and delta = 0.05, by subintervals.
quadrature:
  points: 20

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      quadrature.subintervals: 40,80,120,160,240,320
