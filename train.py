"""Solve a nonlocal diffusion problem: python train.py problem=neumann_nontensor dim=10"""

from ndtnn.cli.train import command

if __name__ == "__main__":
    command()
