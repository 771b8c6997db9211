problem_file: null
dim: 2
delta: 0.06
kernel:
  s: 2
seed: 0
tolerance: 0.001
max_seconds: null
quadrature:
  subintervals: null
  points: null
task: solve
device: auto
resume: null
skip_other_dims: false
wandb:
  project: ndtnn
  entity: null
logging:
  share: 0.07
  checkpoint_seconds: 10.0
problem:
  exact: sin(25*x*y)
  boundary: dirichlet
model:
  name: tensor_train
  features: sine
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
problem_name: dirichlet_nontensor
