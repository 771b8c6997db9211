"""Axes with equal panels share one convolution."""

import math

import torch

from ndtnn.equations import convolution
from ndtnn.equations.convolution import AxisKernel, convolutions
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels


def test_many_axes_take_one_convolution_for_each_kernel(monkeypatch):
    calls, convolved = [], convolution.convolved
    monkeypatch.setattr(
        convolution, "convolved", lambda *given: calls.append(1) or convolved(*given)
    )
    edges, sigmas = torch.tensor([0, 0.5, 1], dtype=torch.float64), [0.01, 0.02] * 40
    waves = [(Panels(edges), 1 + axis / 20) for axis in range(80)]
    functions = [AxisFunctions(own, (k * own.nodes).cos()[:, None]) for own, k in waves]
    middle = Panels(edges.new_tensor([0.3, 0.7]))
    images = convolutions([*map(AxisKernel, sigmas)], functions, [middle] * 80)
    assert len(calls) == 2
    for image, sigma, (_, k) in zip(images, sigmas, waves, strict=True):
        expected = math.exp(-((k * sigma) ** 2) / 2) * (k * middle.nodes).cos()
        torch.testing.assert_close(image[:, 0], expected, rtol=0, atol=1e-13)
