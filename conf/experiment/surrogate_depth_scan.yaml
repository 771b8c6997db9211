# @package _global_
# How the fit of the non-tensor Neumann source depends on the TNN's depth.
defaults:
  - shared/source_fit
  - override /surrogate: tnn

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surrogate.depth: 1,2,3,4,5
