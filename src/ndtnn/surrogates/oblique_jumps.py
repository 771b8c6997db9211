"""Whether a datum jumps along a curve or a diagonal, so that no sum of few products fits it."""

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.domain import Box
from ndtnn.surrogates.caveats import has_jumps
from ndtnn.tensors.random import Random

LINES, SAMPLES = 256, 128  # Along each axis; and on each line.
STEEPEST = 4  # So many gaps between samples are searched on each line.
HALVINGS = 30
FAINT = 1e-3  # Of the datum's range. A lower jump does not spoil a fit.
NUDGE = 1e-5  # Of the box. An oblique jump leaves its bracket if the line is moved by this.


def jumps_obliquely(datum: Datum, box: Box, dim: int, random: Random) -> bool:
    """In a box, whose axes after the first `dim` are the time.

    Jumps are bracketed on random lines along the axes. One across an axis stays in its bracket when
    the line is moved sideways.
    """
    if isinstance(datum, Cells) or not datum.varies_in_space(dim):
        return False
    if isinstance(datum, Formula) and (datum.train or not has_jumps(datum)):
        return False
    bounds = torch.tensor(box, dtype=torch.float64, device=random.device)

    def values(unit: Tensor) -> Tensor:
        points = torch.lerp(bounds[:, 0], bounds[:, 1], unit.reshape(-1, len(box)))
        with np.errstate(all="ignore"):
            found = datum.values(points, torch.zeros_like(points[:, 0]).long())
        return found.nan_to_num(0, 0, 0).view(unit.shape[:-1])

    for axis in range(dim):
        lines = random.uniform(LINES, 1, len(box)).repeat(1, SAMPLES, 1)
        lines[..., axis] = (
            torch.arange(SAMPLES, device=random.device) + random.uniform(LINES, 1)
        ) / SAMPLES
        seen = values(lines)
        least = FAINT * float(seen.max() - seen.min())
        gaps = seen.diff().abs().topk(STEEPEST).indices[..., None]
        ends = torch.stack([lines.take_along_dim(gaps + side, 1).flatten(0, 1) for side in (0, 1)])
        for _ in range(HALVINGS):
            three = torch.stack([ends[0], ends.mean(0), ends[1]])
            heights, halves = values(three).diff(dim=0).abs().max(0)
            ends = torch.where(halves.bool()[:, None], three[1:], three[:2])[:, heights > least]
            if not ends.numel():
                break
        else:
            sideways = NUDGE * (1 / 2 - ends[0]).sign()
            sideways[:, axis] = sideways[:, dim:] = 0
            has_left = values(ends + sideways).diff(dim=0).abs() <= least / 2
            if has_left.sum() > 1:  # One alone may have slipped past a corner.
                return True
    return False
