"""The nonlocal equation on a full grid in NumPy. It shares no code with the package."""

from dataclasses import dataclass
from itertools import product

import numpy as np

SQUARE = [[[0, 1], [0, 1]]]
LSHAPE = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]
# Each face is a flat box with its outward normal, written out and not derived from the boxes.
SQUARE_FACES = [
    ([[0, 0], [0, 1]], [-1, 0]),
    ([[1, 1], [0, 1]], [1, 0]),
    ([[0, 1], [0, 0]], [0, -1]),
    ([[0, 1], [1, 1]], [0, 1]),
]
LSHAPE_FACES = [
    ([[0, 0], [0, 1]], [-1, 0]),
    ([[0, 1], [0, 0]], [0, -1]),
    ([[1, 1], [0, 0.5]], [1, 0]),
    ([[0.5, 1], [0.5, 0.5]], [0, 1]),
    ([[0.5, 0.5], [0.5, 1]], [1, 0]),
    ([[0, 0.5], [1, 1]], [0, 1]),
]
SHAPES = {"square": (SQUARE, SQUARE_FACES), "lshape": (LSHAPE, LSHAPE_FACES)}


def gauss(box, density):
    """Nodes and weights on a box, which may be flat, with `density` nodes a unit of length."""
    axes = []
    for low, high in box:
        x, w = np.polynomial.legendre.leggauss(max(1, round(density * (high - low))))
        axes.append(
            list(zip(low + (x + 1) * (high - low) / 2, w * (high - low or 1) / 2, strict=True))
        )
    table = np.array(list(product(*axes)))
    return table[..., 0], table[..., 1].prod(1)


@dataclass
class Dense:
    """`dirichlet` and `neumann` are lists of (flat box, function of points)."""

    boxes: list
    delta: float
    reaction: float
    source: object
    dirichlet: list
    neumann: list
    s: float = 2.0
    density: int = 36

    def __post_init__(self):
        parts = [gauss(box, self.density) for box in self.boxes]
        self.nodes, self.weights = (np.concatenate(it) for it in zip(*parts, strict=True))
        self.c = (self.s / self.delta) ** 2

    def kernel(self, x, y):
        variance = 2 * (self.delta / self.s) ** 2
        squares = sum((x[:, None, i] - y[None, :, i]) ** 2 for i in range(x.shape[1]))
        return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (x.shape[1] / 2)

    def average(self, x, values):
        """∫_Ω K v."""
        return self.kernel(x, self.nodes) @ (self.weights * values)

    def on_faces(self, x, faces, with_data=True):
        total = np.zeros(len(x))
        for box, function in faces:
            y, w = gauss(box, self.density)
            total += self.kernel(x, y) @ (w * function(y) if with_data else w)
        return total

    def penalty(self, x):
        return 2 / self.delta * self.on_faces(x, self.dirichlet, with_data=False)

    def diagonal(self, x):
        return self.c * self.average(x, 1) + self.penalty(x)

    def load(self, x):
        boundary = 2 / self.delta * self.on_faces(x, self.dirichlet) + 2 * self.on_faces(
            x, self.neumann
        )
        return self.average(x, self.source(self.nodes)) + boundary

    def residual(self, u, x):
        return (
            self.diagonal(x) * u(x)
            - (self.c - self.reaction) * self.average(x, u(self.nodes))
            - self.load(x)
        )

    def energy(self, u):
        """The paper's loss, with its squared differences."""
        x, w, v = self.nodes, self.weights, u(self.nodes)
        diffusion = self.c / 4 * w @ (self.kernel(x, x) * (v[:, None] - v) ** 2) @ w
        reaction = self.reaction / 2 * (w * v) @ self.average(x, v)
        return diffusion + reaction + (w * v**2) @ self.penalty(x) / 2 - (w * v) @ self.load(x)

    def solve(self):
        """The solution by Nyström's method, as a function of points."""
        x, gain = self.nodes, self.c - self.reaction
        matrix = np.diag(self.diagonal(x)) - gain * self.kernel(x, x) * self.weights
        values = np.linalg.solve(matrix, self.load(x))
        return lambda p: (self.load(p) + gain * self.average(p, values)) / self.diagonal(p)


def mixed_case(shape, delta=0.15):
    """A problem with every kind of term and data that do not separate, and its dense twin."""
    boxes, faces = SHAPES[shape]
    problem = {
        "domain": boxes,
        "reaction": 3,
        "source": "exp(x*y)",
        "boundary": [{"where": "x = 0", "dirichlet": "1 + y"}, {"neumann": "cos(x*y) - y"}],
    }
    dirichlet = [(faces[0][0], lambda p: 1 + p[:, 1])]
    neumann = [(box, lambda p: np.cos(p.prod(1)) - p[:, 1]) for box, _ in faces[1:]]
    return problem, Dense(boxes, delta, 3, lambda p: np.exp(p.prod(1)), dirichlet, neumann)


def points_in(boxes, count=100, seed=0):
    boxes, random = np.array(boxes, float), np.random.default_rng(seed)
    chosen = boxes[random.integers(len(boxes), size=count)]
    return random.uniform(chosen[..., 0], chosen[..., 1])


def relative(values, expected):
    return np.linalg.norm(np.asarray(values) - expected) / np.linalg.norm(expected)


def comb(teeth):
    """A spine along the unit square's bottom, and teeth as wide as the gaps between them."""
    width = 1 / (2 * teeth - 1)
    ends = [[2 * k * width, (2 * k + 1) * width] for k in range(teeth)]
    return [[[0, ends[-1][1]], [0, 0.25]], *([it, [0.25, 1]] for it in ends)]
