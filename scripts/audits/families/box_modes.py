"""The Laplacian's modes on boxes up to d = 20, with repeats and clusters."""

from audits import parts
from audits.answers import Case, Spectrum
from audits.draws import Draw
from audits.references.eigenfunctions import medium
from audits.references.products import lowest_products, waves


def case(draw: Draw) -> Case:
    body = medium(draw, [1, 2, 2, 3, 3, 4, 5, 8, 12, 20], ("dirichlet", "insulated"))
    counts = {1: [1, 3, 10, 40], 2: [1, 3, 6, 12]}.get(len(body.box), [1, 2, 3, 5, 8])
    count = draw.choice("modes", counts)
    axes = [waves(low, high, body.ends, count + 20) for low, high in body.box]
    known = lowest_products(axes, count, lambda level: body.diffusivity * level + body.reaction)
    settings = parts.settings(draw, [None, 1e-3, 1e-4, 1e-6])
    return Case(body.problem | {"modes": count}, settings, Spectrum(*known))
