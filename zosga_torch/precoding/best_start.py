"""`init="best"` as one kernel for the CPU, wmmse_best.h. It reads each channel once, and writes one result."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.precoding import fused, greedy
from zosga_torch.precoding.beams import Beams, wmmse_build


@functools.cache
def best_build(users: int, antennas: int, dtype: torch.dtype, update: str) -> fused.Build:
    of_wmmse = dict(wmmse_build(users, antennas, dtype, update).constants)
    of_greedy = dict(greedy.greedy_build(users, antennas, dtype).constants)
    length = max(of_wmmse["SOLVER_LENGTH"], of_greedy["SOLVER_LENGTH"])
    constants = of_wmmse | of_greedy | {"SOLVER_LENGTH": length}
    return fused.Build(fused.WMMSE_BEST, dtype, tuple(constants.items()))


def check_best(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's sum rate and the best of torch's four, for one typical problem."""
    h, case = fused.check_case(kernel, "USERS", "ANTENNAS")
    case = case._replace(start="best", wants_d=False)
    of_starts = torch.stack([Beams().in_torch(h, start).sum_rate for start in Beams().starts(case)])
    gains = case.gains * case.amplitude
    levels = {"gains": gains, "priorities": torch.ones_like(gains)}
    launch = fused.launcher(kernel, h, case, None, start="matched", wants_beams=True, **levels)
    yield fused.typical(launch(h).sum_rate[:, None], of_starts.amax(0)[:, None])
