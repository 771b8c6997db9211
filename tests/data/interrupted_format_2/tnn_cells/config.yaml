problem_file: null
dim: null
delta: 0.2
time: null
modes: null
probes: null
kernel:
  s: 2
seed: 0
tolerance: 1.0e-06
max_seconds: null
quadrature:
  subintervals: null
  points: null
task: solve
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
  domain:
  - - - 0
      - 1
    - - 0
      - 0.5
  - - - 0
      - 0.5
    - - 0.5
      - 1
  exact: exp(0.2*x + 0.3*y + 0.2*x*y)
  reaction: 1
  boundary: neumann
model:
  name: tnn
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
problem_name: lshape_2d
