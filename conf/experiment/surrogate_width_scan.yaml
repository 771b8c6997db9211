# @package _global_
# How the fit of the non-tensor Neumann source depends on the TNN's width.
defaults:
  - shared/source_fit
  - override /surrogate: tnn

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surrogate.width: 30,60,100,150,200
