"""The public `wmmse` and its `Solution`."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, like
from zosga_torch.backends import BACKENDS
from zosga_torch.checks import require_choice
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.torch_operator import Call, run


@dataclass(frozen=True)
class Solution:
    """What `wmmse` returns, in the kind, precision and device of the channel."""

    precoder: Array
    """`[..., M, K]`, at full power."""
    rates: Array
    """`[..., K]` in bit/s/Hz, unweighted."""
    sum_rate: Array
    """`[...]`, weighted."""
    iterations: Array
    """`[...]`: the iterations that each problem took, in the restart that was kept."""


torch.export.register_dataclass(Solution, serialized_type_name="zosga_torch.Solution")


def as_solution(fields: Sequence[Tensor], original: Array) -> Solution:
    return Solution(*[like(original, field) for field in fields[:4]])


def wmmse(
    h: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    iterations: int = WmmseOptions.iterations,
    tol: float | None = WmmseOptions.tol,
    init: Array = WmmseOptions.init,
    update: str = WmmseOptions.update,
    restarts: int = WmmseOptions.restarts,
    gradient: str = "unrolled",
    backend: str = "auto",
    seed: int = WmmseOptions.seed,
    check: bool = True,
) -> Solution:
    """Maximize Σ_k α_k log2(1 + SINR_k) over W, subject to ‖W‖_F² ≤ P, for y = H W x + n.

    Args:
        h: Channels `[..., K, M]`, a tensor or a NumPy array. Row k is user k's, with no conjugate.
        power: P, linear. Broadcasts against `[...]`.
        noise: σ_k², linear, in the unit of `power`. Broadcasts against `[..., K]`.
        weights: α_k ≥ 0, by default 1. Broadcasts against `[..., K]`.
        iterations: The number of iterations or, with `tol`, the most.
        tol: Stops each problem on its own once its weighted sum rate changes by less than this many bits.
        init: `"matched"`, `"rzf"`, `"uniform"`, or a precoder `[..., M, K]`, which is scaled to full power.
        update: `"closed_form"` (Christensen et al. 2008) or `"bisection"` (Shi et al. 2011).
        restarts: The number of starts, `init` among them. Each problem keeps its best.
        gradient: `"unrolled"` differentiates every iteration, in torch. `"analytic"` keeps the kernel's speed. It
            gives first derivatives of `sum_rate` only, and is as exact as the iteration is converged.
        backend: `"fused"` (compiled), `"torch"`, or `"auto"`: fused where it can serve.
        seed: Chooses the random starts of `restarts`.
        check: `False` skips the checks of values, which wait for a GPU.

    >>> import numpy as np
    >>> h = np.array([[1.0, 0.0], [0.0, 1.0j]])
    >>> wmmse(h, power=6.0).rates.round(6)
    array([2., 2.])
    """
    WmmseOptions(iterations, tol, init, update, restarts, seed).check()
    require_choice("gradient", gradient, ("unrolled", "analytic"))
    require_choice("backend", backend, BACKENDS)
    channel = as_complex("h", h)
    start, given = (init, None) if isinstance(init, str) else ("given", as_complex("init", init).to(channel.device))
    tensors = (channel, *LinkBudget.of(power, noise, weights, channel.device), given)
    algorithm = (int(iterations), None if tol is None else float(tol), start, update, int(restarts), int(seed))
    return as_solution(run(Call._make((*tensors, *algorithm, backend, gradient, bool(check)))), h)
