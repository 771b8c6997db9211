"""Between full tensors of coefficients, with up to three axes, and trains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.spaces.projection import AxisLoad, tested
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.separated import Separated


def as_function(bases: Sequence[AxisFunctions], tensors: Tensor) -> Separated:
    """j stacked tensors as a train whose last rank is j."""
    cores = [tensors.movedim(0, -1).contiguous()]
    if len(bases) == 1:
        cores = [cores[0][None]]
    else:
        cores.insert(0, tensors.new_ones(len(cores[0])).diag()[None])
    if len(bases) == 3:
        last = cores[1].shape[2:]
        cores[1:] = cores[1].flatten(2), tensors.new_ones(last.numel()).diag().view(-1, *last)
    return Separated([own.panels for own in bases], [own.values for own in bases], cores)


def tested_tensor(
    u: Separated, bases: Sequence[AxisFunctions], weak: Sequence[Functional] = ()
) -> Tensor:
    """The flattened integrals of a train, plus any functionals, against the bases' products."""
    return full_load(tested(u, bases, weak))


def full_load(loads: Sequence[AxisLoad]) -> Tensor:
    """The flattened tensor of a train whose axes have been tested."""
    tensor = loads[0].core.new_ones(1, 1)
    for load in loads:
        core = change_basis(load.basis, load.core)
        tensor = torch.tensordot(tensor, core, dims=1).flatten(0, 1)
    return tensor.flatten()


def transformed(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """A flattened tensor with an (m, m′) matrix applied along each of its axes."""
    for matrix in matrices:
        check_time(2 * tensor.numel() * matrix.shape[1])
        tensor = tensor.reshape(len(matrix), -1).T @ matrix
    return tensor.flatten()


def transformed_rows(block: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """(k, n′): each of k stacked tensors, `transformed`."""
    count = len(block)
    for matrix in matrices[::-1]:
        check_time(2 * block.numel() * matrix.shape[1])
        block = matrix.T @ block.reshape(-1, len(matrix)).T
    return block.view(-1, count).T.contiguous()
