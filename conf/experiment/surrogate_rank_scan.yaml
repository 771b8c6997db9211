# @package _global_
# How the fit of the non-tensor Neumann source depends on the TNN's rank.
defaults:
  - shared/source_fit
  - override /surrogate: tnn

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surrogate.rank: 10,20,40,60,80,120
