"""Whether a datum jumps along a curve or a diagonal, so that no sum of few products fits it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.domain import Box
from ndtnn.surrogates.caveats import has_jumps
from ndtnn.tensors.random import Random

LINES, FEWEST_LINES, SAMPLES = 128, 8, 128  # Along each axis; in each box; on each line.
STEEPEST = 4  # So many gaps between samples are searched on each line.
HALVINGS = 30
FAINT = 1e-3  # Of the datum's range. A lower jump does not spoil a fit.
NUDGE = 1e-5  # Of the box. An oblique jump leaves its bracket if the line is moved by this.


def jumps_obliquely(datum: Datum, boxes: Sequence[Box], dim: int, random: Random) -> bool:
    """In any of some boxes, whose axes after the first `dim` are the time.

    Jumps are bracketed on random lines along the axes. One across an axis stays in its bracket when
    the line is moved sideways.
    """
    if not datum.varies_in_space(dim):
        return False
    if isinstance(datum, Formula) and (datum.train or not has_jumps(datum)):
        return False
    bounds = torch.tensor(boxes, dtype=torch.float64, device=random.device)
    count = max(LINES, FEWEST_LINES * len(boxes))

    def values(points: Tensor) -> Tensor:
        flat = points.flatten(0, -2)
        with np.errstate(all="ignore"):
            found = datum.values(flat, torch.zeros_like(flat[:, 0]).long())
        return found.nan_to_num(0, 0, 0).view(points.shape[:-1])

    low, high = bounds[torch.arange(count, device=random.device) % len(boxes), None].unbind(-1)
    for axis in range(dim):
        shares = random.uniform(count, 1, low.shape[-1]).repeat(1, SAMPLES, 1)
        shares[..., axis] += torch.arange(SAMPLES, device=random.device)
        shares[..., axis] /= SAMPLES
        lines = torch.lerp(low, high, NUDGE + (1 - 2 * NUDGE) * shares)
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
            sideways = NUDGE * (high - low).amin((0, 1)) * random.uniform(*ends.shape[1:])
            sideways[:, axis] = sideways[:, dim:] = 0
            has_left = values(ends + sideways).diff(dim=0).abs() <= least / 2
            if has_left.sum() > 1:  # One alone may have slipped past a corner.
                return True
    return False
