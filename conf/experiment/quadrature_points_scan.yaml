# @package _global_
# The non-tensor Neumann problem at d = 3 and delta = 0.05, by Gauss points in a subinterval.
quadrature:
  subintervals: 160

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      quadrature.points: 8,12,16,20,24,32
