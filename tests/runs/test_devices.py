import pytest
import torch
from dense import LSHAPE, mixed_case, points_in, relative

import ndtnn

ADAM = {"name": "adam_lbfgs", "adam_steps": 3, "lbfgs_steps": 1, "lbfgs_iterations": 2}
VARIANTS = [
    {},
    {"model": "tensor_train"},
    {"surrogate": {"name": "tnn", "samples": 200, "tolerance": 0.01}},
    {"optimizer": ADAM, "surrogate": {"name": "tnn", "samples": 1100, "adam_steps": 2, "width": 8}},
]
QUESTIONS = [
    {"dim": 2, "boundary": "dirichlet", "initial": "x", "source": "sin(t)", "time": 0.1},
    {"dim": 1, "operator": {"fractional": 0.5}, "exterior": "t", "initial": 1, "time": 1},
    {"domain": LSHAPE, "boundary": "neumann", "modes": 2},
    {"dim": 12, "boundary": "dirichlet", "source": "1 + x", "delta": 0.2},
]
pytestmark = pytest.mark.filterwarnings("ignore::ndtnn.AccuracyWarning")


def everything(device, settings):
    u = ndtnn.solve(mixed_case("lshape")[0] | {"exact": "x*y"}, 0.2, device=device, **settings)
    x = torch.as_tensor(points_in(LSHAPE, 20), device=device)
    return torch.cat([u(x), u.gradient(x).flatten(), u.smoothed(x), u.residual(x)])


@pytest.mark.parametrize("settings", VARIANTS)
def test_no_tensor_is_created_on_the_default_device(settings):
    expected = everything("cpu", settings)
    with torch.device("meta"):
        values = everything("cpu", settings)
    assert torch.equal(values, expected)


@pytest.mark.parametrize("problem", QUESTIONS)
def test_nor_in_time_for_modes_or_for_probes(problem):
    expected = ndtnn.solve(problem, probes="centre", tolerance=1e-3, device="cpu")
    with torch.device("meta"):
        u = ndtnn.solve(problem, probes="centre", tolerance=1e-3, device="cpu")
    assert u.probes == expected.probes


@pytest.mark.parametrize("settings", VARIANTS)
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(settings):
    values = everything("cuda", settings)
    assert values.is_cuda
    assert relative(values[:20].cpu(), everything("cpu", settings)[:20].numpy()) < 1e-2
