"""What a user meant by a key that does not exist: by its meaning first, and then by its spelling.

The words are those of textbooks, FEniCS, COMSOL, py-pde and DeepXDE.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches
from itertools import product
from typing import NamedTuple

LIKENESS = 0.75  # Of a misspelt word to the right one. 'potential' and 'initial' have 0.63.
WHERE_U_STANDS = "may stand only in 'source' and in a 'neumann' value"
DRIFT = "drift is a part of 'operator': {advection: b} is b·∇u, and {transport: b} is ∇·(b u)"


class Meaning(NamedTuple):
    """Other `words` for a `key`, which count only where that key may stand."""

    key: str
    words: str
    advice: str = ""  # In place of "did you mean".


# The keys that tell where an entry stands: in the problem, a boundary rule, a part or the settings.
PROBLEM, RULE, PART, SETTINGS = "source", "dirichlet", "fractional", "tolerance"
MEANINGS = (
    Meaning(
        PROBLEM,
        "tolerance tol rtol atol max_seconds model optimizer solver seed device",
        "settings such as tolerance=1e-6 go on the command line or to solve(), not in the problem",
    ),
    Meaning("reaction", "potential v absorption decay killing damping screening sink discount"),
    Meaning("conductivity", "k d nu diffusion diffusivity permeability permittivity viscosity"),
    Meaning("capacity", "density rho cp rho_cp specific_heat mass storage porosity"),
    Meaning("source", "f q rhs right_hand_side forcing force load heating generation production"),
    Meaning("initial", "ic ics u0 u_0 init start_value initial_values payoff"),
    Meaning("boundary", "bc bcs u_d boundaries conditions walls"),
    Meaning(
        "domain", "geometry geom geomtime bounds box boxes region interval omega size extent length"
    ),
    Meaning(
        "inside",
        "mask shape level_set levelset sdf hole holes radius circle disc disk sphere ball cylinder "
        "polygon",
        "a shape is the part of 'domain' where 'inside' holds, as in inside: x^2 + y^2 < 1",
    ),
    Meaning("dim", "dimension dimensions ndim dims"),
    Meaning(
        "time",
        "t tf t0 tmax t_max t_end t_final tspan t_span t_range tlist times duration timedomain "
        "time_domain initial_time transient",
    ),
    Meaning("exact", "solution analytic analytical reference u_exact"),
    Meaning("delta", "horizon"),
    Meaning("modes", "eigenvalues eigenmodes eigenpairs eigenfrequency eigs neigs nev spectrum"),
    Meaning("probes", "points sensors monitors"),
    Meaning("parameters", "params constants consts variables unknowns"),
    Meaning("observations", "measurements measured data observed observe pointsetbc"),
    Meaning("start", "value initial guess init initial_value x0 default"),
    Meaning("range", "bounds limits min max low high lower upper interval"),
    Meaning("exterior", "outside volume_constraint collar far_field"),
    Meaning("periodic", "pbc periodicbc wrap cyclic"),
    Meaning("tolerance", "tol rtol atol accuracy precision"),
    Meaning("max_seconds", "timeout time_limit walltime max_time"),
    Meaning("model", "rank max_rank width depth features", "it belongs to the group 'model'"),
    Meaning(
        "optimizer", "max_steps learning_rate lr epochs", "it belongs to the group 'optimizer'"
    ),
    Meaning("dirichlet", "value temperature concentration fixed essential absorbing u"),
    Meaning(
        "neumann",
        "flux derivative gradient natural insulated insulation adiabatic reflecting symmetry",
        "did you mean 'neumann'? It is the flux that flows in, and 0 insulates",
    ),
    Meaning("robin", "convection convective h htc heat_transfer transfer mixed film"),
    Meaning("ambient", "t_inf u_inf t_ext external environment ambient_temperature"),
    Meaning("where", "on at on_boundary face side location marker selection"),
    Meaning("laplacian", "laplace diffusion diffusivity local brownian"),
    Meaning("fractional", "alpha s order riesz levy stable fractional_laplacian"),
    Meaning("gaussian", "sigma normal deviation"),
    Meaning("kernel", "j convolution dispersal"),
    Meaning(PART, "drift convection velocity wind flow force", DRIFT),
    Meaning(PROBLEM, "advection transport drift convection velocity wind flow", DRIFT),
    Meaning("weight", "coefficient rate intensity scale factor"),
    Meaning("shift", "mean mu offset bias skew"),
    Meaning("tempering", "lambda tempered"),
    Meaning(
        PROBLEM,
        "dirichlet neumann robin ambient flux insulated",
        "it belongs to a rule of 'boundary', as in boundary: [{dirichlet: 0}]",
    ),
    Meaning(
        PROBLEM,
        "laplacian fractional fractional_laplacian gaussian shift kernel",
        "it belongs to a part of 'operator', as in operator: {fractional: 0.5}",
    ),
    Meaning(
        PROBLEM,
        "pde equation eq weak_form",
        "the equation is fixed; give its 'conductivity' or 'operator', 'reaction' and 'source'",
    ),
    Meaning(
        PROBLEM,
        "anisotropy anisotropic tensor",
        "give a matrix, as in operator: {laplacian: [[2, 1], [1, 3]]}",
    ),
    Meaning(
        PROBLEM,
        "nonlinear nonlinearity logistic",
        "write u in the source, as in source: u * (1 - u)",
    ),
    *(
        Meaning(key, "radiation emissivity", "write u in a flux, as in {neumann: 300^4 - u^4}")
        for key in (PROBLEM, RULE)
    ),
    Meaning(PROBLEM, "guess initial_guess", "the first guess is 'initial', without 'time'"),
    Meaning(PROBLEM, "kappa", "write 'conductivity' for κ in −∇·(κ∇u), and 'reaction' for κu"),
    Meaning(PROBLEM, "alpha", "write 'conductivity' for a diffusivity; an order is 'fractional'"),
    Meaning(RULE, "periodic", "'periodic' is a key of the problem, as in periodic: [x]"),
    Meaning(RULE, "type kind", "the kind of a rule is its key, as in {dirichlet: 0}"),
    Meaning(
        SETTINGS,
        "domain source boundary initial reaction conductivity capacity operator exterior exact "
        "periodic",
        "it is a key of the problem; write it there",
    ),
)
NOT_SERVED = {
    "species components fields": "one species is served, and it is written u",
    "noise": "random forcing is not served",
    "dt time_step timestep time_steps steps num_steps nt": (
        "the time steps are chosen for you; the setting 'tolerance' controls them"
    ),
    "mesh grid resolution nx ny nz elements degree num_domain num_boundary": (
        "the mesh is chosen for you, from 'domain' and the setting 'tolerance'"
    ),
}


def hint(key: object, known: Collection[str]) -> str:
    """Finish a message about an unknown key. A compound such as heat_source goes by its words."""
    advice = _advice(known)
    words = re.findall(r"(?:[^\W_]|\.)+", str(key).lower())
    whole = "_".join(words)
    # A single letter in a compound is a subscript, and means nothing by itself.
    parts = [word for word in words if len(word) > 1]
    parts.sort(key=lambda word: word not in known)
    for likeness, word in product([1, LIKENESS], [whole, *parts]):
        if near := get_close_matches(word, advice, 1, likeness):
            return advice[near[0]]
    return f"choose from {', '.join(known)}"


def _advice(known: Collection[str]) -> dict[str, str]:
    """What to say of each word, where these keys may stand. Later entries replace earlier ones."""
    advice = {}
    if any(key in known for key in (PROBLEM, RULE, PART, SETTINGS)):
        advice = {word: text for words, text in NOT_SERVED.items() for word in words.split()}
    for key, words, text in MEANINGS:
        if key in known:
            advice |= dict.fromkeys(words.split(), text or f"did you mean '{key}'?")
    return advice | {key: f"did you mean '{key}'?" for key in known}
