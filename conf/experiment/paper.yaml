# @package _global_
# The published recipe for this problem, dim and delta, from ../published.yaml.
defaults:
  - override /optimizer: adam_lbfgs
  - override /surrogate: tnn

model:
  rank: ${published:rank,${hydra:runtime.choices.problem},${dim},${delta}}
  depth: ${published:depth,${hydra:runtime.choices.problem},${dim},${delta}}
  width: ${published:width,${hydra:runtime.choices.problem},${dim},${delta}}
quadrature:
  subintervals: ${published:subintervals,${hydra:runtime.choices.problem},${dim},${delta}}
  points: ${published:points,${hydra:runtime.choices.problem},${dim},${delta}}
optimizer:
  adam_steps: ${published:adam_steps,${hydra:runtime.choices.problem},${dim},${delta}}
surrogate:
  keep_products: true
  rank: ${published:source_rank,${hydra:runtime.choices.problem},${dim},${delta}}
  boundary_rank: ${published:boundary_rank,${hydra:runtime.choices.problem},${dim},${delta}}
  depth: ${published:depth,${hydra:runtime.choices.problem},${dim},${delta}}
  width: ${published:width,${hydra:runtime.choices.problem},${dim},${delta}}
