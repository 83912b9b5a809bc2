"""The linear precoders: baselines under WMMSE's power budget, and its starting points.

`regularized_inverse` is also in the kernel wmmse.h, which is checked against it at first use.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from zosga_torch.arrays import Array, like, squared
from zosga_torch.kernels.launch import is_recording
from zosga_torch.precoding.inputs import LinkBudget, as_channel, checked_budget
from zosga_torch.tracking import has_tangent


def positive(x: Tensor) -> Tensor:
    """A safe divisor: 1 where `x` is 0, so that an all-zero problem stays zero, with finite gradients."""
    return torch.where(x == 0, 1.0, x)


def pooled(x: Tensor, pool: int) -> Tensor:
    """Replace each `pool` consecutive entries of the first axis by their mean.

    A pool is the problems, such as subcarriers, that share one power budget.
    """
    if pool == 1 or len(x) == 1:
        return x
    bands = x.unflatten(0, (len(x) // pool, pool))
    return (bands.sum(1, keepdim=True) / pool).expand(bands.shape).flatten(0, 1)


def to_unit_power(w: Tensor, pool: int = 1) -> Tensor:
    """Return W / ‖W‖_F, for W `[..., M, K]`. In a pool, the mean power becomes 1."""
    return w * positive(pooled(squared(w).sum((-2, -1), keepdim=True), pool)).rsqrt()


def solve_system(a: Tensor, b: Tensor) -> Tensor:
    """Return A⁻¹ B."""
    if has_tangent(a):  # in forward mode, torch's `solve` gives wrong second derivatives
        return torch.linalg.inv_ex(a).inverse @ b
    return torch.linalg.solve_ex(a, b).result


def hermitian_inverse(a: Tensor, shift: float) -> Tensor:
    """Return (A + shift · I)⁻¹ for positive semidefinite A, by Gauss-Jordan sweeps, which a recording can follow."""
    size = a.shape[-1]
    is_diagonal = torch.eye(size, dtype=torch.bool, device=a.device)
    a = torch.where(is_diagonal, a + shift, a)
    for p, is_pivot in enumerate(is_diagonal):
        pivot = a[..., p, p, None].real.clamp(min=shift)  # only rounding could take it lower
        row = (torch.where(is_pivot, 1, a[..., p, :]) / pivot)[..., None, :]
        a = torch.where(is_pivot[:, None], row, torch.where(is_pivot, 0, a) - a[..., p, None] * row)
    return a


def _inverse_by_rows(h: Tensor, rtol: float) -> Tensor:
    """Return the pseudo-inverse by Greville's recursion, which a recording can follow."""
    if h.shape[-2] > h.shape[-1]:
        return _inverse_by_rows(h.mH, rtol).mH
    least = rtol**2 * squared(h).sum((-2, -1), keepdim=True)
    first = squared(h[..., :1, :]).sum(-1, keepdim=True)
    w = torch.where(first > least, h[..., :1, :].mH / positive(first), 0)
    for k in range(1, h.shape[-2]):
        earlier = h[..., :k, :]
        row = h[..., k : k + 1, :]
        shares = row @ w
        rest = row - shares @ earlier
        again = rest @ w  # what rounding has left of the earlier rows
        shares = shares + again
        rest = rest - again @ earlier
        size = squared(rest).sum(-1, keepdim=True)
        of_dependent = w @ shares.mH / (1 + squared(shares).sum(-1, keepdim=True))
        beam = torch.where(size > least, rest.mH / positive(size), of_dependent)
        w = torch.cat([w - beam * shares, beam], -1)
    return w


def regularized_inverse(h: Tensor, d: Tensor, b: Tensor, multiplier: Tensor | None = None) -> Tensor:
    """W = (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(b), solved in the smaller of user and antenna space.

    H is `[..., K, M]`, d and b are `[..., K]`, and W is `[..., M, K]`. λ `[...]` is Σd by default.
    """
    users, antennas = h.shape[-2:]
    if multiplier is None:
        multiplier = positive(d.sum(-1))
    regularizer = multiplier[..., None, None]
    identity = torch.eye(min(users, antennas), dtype=d.dtype, device=d.device)
    if users <= antennas:
        system = (d[..., None] * h) @ h.mH + regularizer * identity
        return h.mH @ solve_system(system, torch.diag_embed(b).to(h.dtype).expand(system.shape))
    system = h.mH @ (d[..., None] * h) + regularizer * identity
    return solve_system(system, h.mH * b[..., None, :])


def _precode(
    direction: Callable[[Tensor], Tensor], h: Array, power: Array, noise: Array, equal_power: bool, check: bool
) -> Array:
    """Return a linear precoder at full power. `direction` maps the channel at unit power and noise to W, unscaled."""
    channel = as_channel(h, check and not is_recording())
    if is_recording():
        values = (torch.as_tensor(x, dtype=channel.dtype.to_real(), device=channel.device) for x in (power, noise, 1))
        budget = LinkBudget(*values)
    else:
        budget = checked_budget(power, noise, None, channel, check)
    w = direction(channel * budget.gains()[..., None])
    if equal_power:
        w = w * positive(squared(w).sum(-2, keepdim=True)).rsqrt()
    w = to_unit_power(w) * budget.power.sqrt()[..., None, None]
    return like(h, w.to(channel.dtype))


def matched_filter(
    h: Array, power: Array, noise: Array = 1.0, *, equal_power: bool = False, check: bool = True
) -> Array:
    """W ∝ Hᴴ with ‖W‖_F² = `power`, shape `[..., M, K]`.

    As in `wmmse`, row k of H is divided by σ_k first. `equal_power` gives every user's beam the
    same power; the default scales the whole matrix by one factor.

    >>> matched_filter([[3.0, 4.0]], power=25.0).real.round(6)
    array([[3.],
           [4.]])
    """
    return _precode(lambda unit: unit.mH, h, power, noise, equal_power, check)


def zero_forcing(h: Array, power: Array, noise: Array = 1.0, *, equal_power: bool = False, check: bool = True) -> Array:
    """W ∝ the pseudo-inverse of H. It removes all interference where H has rank K.

    The arguments are those of `matched_filter`.
    """
    # Rank is judged at the precision of the input, whose rounding must not pass for a direction.
    resolution = torch.finfo(as_channel(h, check=False).dtype).eps

    def direction(unit: Tensor) -> Tensor:
        invert = _inverse_by_rows if is_recording() else torch.linalg.pinv
        w = invert(unit, rtol=max(unit.shape[-2:]) * resolution)
        return w * (squared(unit).sum(-1) > 0)[..., None, :]

    return _precode(direction, h, power, noise, equal_power, check)


def regularized_zero_forcing(
    h: Array, power: Array, noise: Array = 1.0, *, equal_power: bool = False, check: bool = True
) -> Array:
    """W ∝ Hᴴ (H Hᴴ + (K σ²/P) I)⁻¹. The arguments are those of `matched_filter`."""

    def direction(unit: Tensor) -> Tensor:
        if is_recording():
            users, antennas = unit.shape[-2:]
            loading = users**0.5 * torch.eye(users, dtype=unit.dtype, device=unit.device).expand(*unit.shape[:-1], -1)
            return _inverse_by_rows(torch.cat([unit, loading], -1), rtol=0)[..., :antennas, :]
        ones = torch.ones_like(unit[..., 0].real)
        return regularized_inverse(unit, ones, ones)

    return _precode(direction, h, power, noise, equal_power, check)
