"""One job of `train.py`: its folder, checkpoints, signals and wandb run."""
