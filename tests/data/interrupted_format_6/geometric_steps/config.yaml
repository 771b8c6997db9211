problem_file: p.yaml
dim: null
delta: null
time: null
modes: null
probes: null
parameters: {}
kernel:
  s: 2
seed: 0
tolerance: 0.0001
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
  boundary: dirichlet
  delta: '0'
  dim: '1'
  initial: '1'
  time: '0.1'
model:
  name: auto
  features: auto
  rank: null
  max_rank: null
  width: null
  depth: null
optimizer:
  name: als
  max_steps: 600
surrogate:
  name: auto
  tolerance: null
  optimizer: null
  rank: null
  boundary_rank: null
  width: null
  depth: null
problem_name: p.yaml
