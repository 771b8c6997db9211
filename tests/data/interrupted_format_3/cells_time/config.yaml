problem_file: null
dim: null
delta: 0.2
time: 0.02
modes: null
probes: null
kernel:
  s: 2
seed: 0
tolerance: 0.001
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
  initial: prod(1 + cos(pi * x[i]) / 2) + prod(exp(x[i] - 0.5))
  time: 0.1
  boundary: neumann
  domain:
  - - - 0
      - 1
    - - 0
      - 0.5
  - - - 0
      - 0.5
    - - 0.5
      - 1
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
problem_name: heat
