problem_file: null
dim: 2
delta: 0.2
time: null
modes: null
probes: null
kernel:
  s: 2
seed: 0
tolerance: 0.002
max_seconds: null
quadrature:
  subintervals: null
  points: null
task: solve
objective: null
device: auto
resume: null
skip_other_dims: false
wandb:
  project: null
  entity: null
  finish_seconds: null
logging:
  share: 0.07
  checkpoint_seconds: 10.0
problem:
  exact: exp(sum(x[i] * x[i+1]) / d)
  reaction: 1
  boundary: neumann
model:
  name: auto
  features: auto
  rank: 6
  max_rank: null
  width: 12
  depth: null
optimizer:
  name: adam_lbfgs
  adam_steps: 250
  learning_rate: 0.003
  lbfgs_steps: 3
  lbfgs_iterations: 20
surrogate:
  name: auto
  tolerance: null
  optimizer: null
  rank: null
  boundary_rank: null
  width: null
  depth: null
problem_name: neumann_nontensor
