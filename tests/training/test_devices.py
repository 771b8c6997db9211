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
pytestmark = [
    pytest.mark.parametrize("settings", VARIANTS),
    pytest.mark.filterwarnings("ignore::ndtnn.AccuracyWarning"),
]


def everything(device, settings):
    u = ndtnn.solve(mixed_case("lshape")[0] | {"exact": "x*y"}, 0.2, device=device, **settings)
    x = torch.as_tensor(points_in(LSHAPE, 20), device=device)
    return torch.cat([u(x), u.gradient(x).flatten(), u.smoothed(x), u.residual(x)])


def test_no_tensor_is_created_on_the_default_device(settings):
    expected = everything("cpu", settings)
    with torch.device("meta"):
        values = everything("cpu", settings)
    assert torch.equal(values, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(settings):
    values = everything("cuda", settings)
    assert values.is_cuda
    assert relative(values[:20].cpu(), everything("cpu", settings)[:20].numpy()) < 1e-2
