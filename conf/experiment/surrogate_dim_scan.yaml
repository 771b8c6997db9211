# @package _global_
# How the fit of the non-tensor Neumann source depends on the dimension.
defaults:
  - shared/source_fit
  - override /surrogate: tnn

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dim: 3,5,8,10,15,20
