"""A clock for tests that counts torch's work, so that it ticks whether or not anybody reads it."""

import torch
from torch.overrides import TorchFunctionMode

# About those of one core.
SECONDS_A_CALL = 1e-5
ENTRIES_A_SECOND = 3e8
OPERATIONS_A_SECOND = 3e10
PRODUCTS = {"matmul", "mm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
FACTORISATIONS = {"linalg_eigh", "linalg_svd", "linalg_qr", "linalg_cholesky", "inverse"}


class WorkClock(TorchFunctionMode):
    """A test that should run out of time soon raises `slowness`, for all but dense algebra."""

    seconds = 0.0
    slowness = 1.0

    def perf_counter(self):
        return self.seconds

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        name, operations = function.__name__, 0
        if name in FACTORISATIONS:
            operations = 10 * arguments[0].numel() * min(arguments[0].shape[-2:])
        elif name in PRODUCTS:
            operations = 2 * result.numel() * arguments[-2].shape[-1]
        self.seconds += operations / OPERATIONS_A_SECOND
        if isinstance(result, torch.Tensor) and not result._is_view():
            self.seconds += self.slowness * (SECONDS_A_CALL + result.numel() / ENTRIES_A_SECOND)
        return result
