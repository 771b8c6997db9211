"""Solve a nonlocal diffusion problem: python train.py problem=neumann_nontensor dim=10"""

from ndtnn.cli.train import main

if __name__ == "__main__":
    main()
