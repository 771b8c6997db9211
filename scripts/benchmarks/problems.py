"""The problems that both ndtnn and a peer solve."""

QUENCH = {"dim": 2, "operator": {"laplacian": 1}, "exterior": 0, "initial": 1, "time": 0.1}

PHASES = {
    "dim": 2,
    "periodic": "all",
    "operator": {"fractional": 0.8, "weight": 0.002},
    "source": "u - u^3",
    "initial": "0.3 * sin(2 * pi * x) * sin(4 * pi * y) + 0.2 * cos(2 * pi * (2 * x + y)) + 0.03",
    "time": 20,
}

# The density of dX = −A X dt + dW from a standard normal one. `RESTORING` is A.
RESTORING = [
    [1.5, 0, 0, 0, 0],
    [0, 1, 0, 0, 0],
    [0, 0, 1, 0, 0],
    [0, 0, 0, 1, 0],
    [0.5, 0.3, 0.2, 0, 1],
]
FOKKER_PLANCK = {
    "domain": [[[-6, 6]] * 5],
    "operator": [
        {"laplacian": 0.5},
        {"transport": ["-1.5 * x1", "-x2", "-x3", "-x4", "-0.5 * x1 - 0.3 * x2 - 0.2 * x3 - x5"]},
    ],
    "boundary": "neumann",
    "initial": "prod(exp(-x[i]^2 / 2) / sqrt(2 * pi))",
    "time": 5,
}
