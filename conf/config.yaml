# Every key is described in docs/reference/settings.md. null means "follows from the problem".
defaults:
  - _self_
  - problem: neumann_nontensor
  - model: auto
  - optimizer: als
  - surrogate: auto
  - experiment: null
  - optional open@parameters: mapping # so that parameters.q=3 needs no +
  # A run writes its own log, once it knows that it may use its folder.
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

problem_file: null
dim: null # 3 on the unit cube; the boxes' own where a problem has them
delta: null # 0.05, or the problem file's; 0 is the local equation
time: null # the final time, or [first, final]; this and the next two replace the problem's own
modes: null # how many of the lowest eigenpairs
probes: null # points, as in "[centre,[0.3,0.3,0.9]]"
parameters: {} # other values for the problem's own, as in parameters.q=3
kernel:
  s: 2
seed: 0

tolerance: null # the relative L2 distance from the nonlocal solution to aim for
max_seconds: null
quadrature:
  subintervals: null
  points: null

task: solve # or fit_source, which only fits the source
objective: null # the metric that an optimising sweeper gets: error_estimate, or a fit's relative_rmse
device: auto
resume: null
skip_other_dims: false # in a sweep, skip the jobs that give a dim to a problem with boxes

wandb:
  project: null # WANDB_PROJECT, or ndtnn
  entity: null # WANDB_ENTITY, or yours
  finish_seconds: null # to wait for uploads at the end: WANDB_FINISH_TIMEOUT, or 60
logging:
  share: 0.07 # of the run's time, for logging the residual and the errors
  checkpoint_seconds: 10

hydra:
  output_subdir: null
  callbacks:
    workers:
      _target_: ndtnn.cli.launchers.StoppableWorkers
    search:
      _target_: ndtnn.cli.launchers.SearchOutcome
  job:
    chdir: false
    config:
      override_dirname:
        exclude_keys:
          - device
          - max_seconds
          - objective
          - wandb.project
          - wandb.entity
          - wandb.finish_seconds
          - logging.share
          - logging.checkpoint_seconds
  run:
    dir: ${run_folder:${resume},outputs/${now:%Y-%m-%d_%H-%M-%S-%f}}
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S-%f}
    subdir: ${job_folder:${hydra.job.override_dirname}}
  help:
    app_name: ndtnn
    header: "ndtnn: nonlocal diffusion by tensor neural networks. Give settings as key=value."
