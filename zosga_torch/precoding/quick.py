"""The commonest calls of `wmmse`, prepared once for each shape and set of options.

For one problem, the general way through `solve` takes ten times as long as the kernel. Here a call either gives the
same bits or declines, as it does for any bad input, so that the general way serves it or says what is wrong.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch import torch_private
from zosga_torch.arrays import Array, is_finite
from zosga_torch.checks import InputError
from zosga_torch.precoding import fused, greedy
from zosga_torch.precoding.beams import Beams, check_wmmse, wmmse_build
from zosga_torch.precoding.greedy import check_greedy, greedy_build
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Solution
from zosga_torch.precoding.solver import most_per_launch
from zosga_torch.tracking import is_traced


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
    operands = {"gains": gains, "priorities": torch.ones_like(gains)}
    launch = fused.launcher(kernel, h, case, None, start="matched", wants_beams=True, **operands)
    yield fused.typical(launch(h).sum_rate[:, None], of_starts.amax(0)[:, None])


MOST_SIZE = 128
"""Of users and of antennas. Every kernel takes that many."""
FEW_PROBLEMS = 4096
"""Up to so many sum rates are checked on the host."""
STARTS = ("auto", "matched", "rzf", "uniform", "best")
COMPLEX_TYPES = (torch.complex64, torch.complex128)
PerUser = float | tuple[float, ...]
"""A noise or a weight for all users, or for each."""


def _is_ordinary(x: Any) -> bool:
    """Whether this is a tensor on a CPU or a GPU, of which no gradient is wanted."""
    if type(x) is not Tensor or not (x.is_cpu or x.is_cuda) or x.layout is not torch.strided or x.is_nested:
        return False
    return not (x.requires_grad and torch.is_grad_enabled())


def _as_array(x: Any) -> np.ndarray | None:
    """Return real numbers in single or double precision as a NumPy array, and None for anything else."""
    if _is_ordinary(x) and x.is_cpu and x.dtype in (torch.float32, torch.float64):
        return x.numpy(force=True)
    is_array = type(x) in (np.ndarray, np.float32, np.float64) and x.dtype in (np.float32, np.float64)
    return np.asarray(x) if is_array else None


def _as_key(x: Any) -> PerUser | None:
    """Return a noise or weights in a form that can be a cache's key, or None if they differ between problems."""
    if type(x) in (int, float):
        return x
    array = _as_array(x)
    if array is None or array.ndim > 1 or array.size > MOST_SIZE:
        return None
    return tuple(array.tolist()) if array.ndim else array.item()


class OfUsers(NamedTuple):
    gains: np.ndarray
    """1/σ_k `[K, 1]`, in double."""
    weights: Tensor
    """`[K]`, in the kernel's precision."""


@functools.lru_cache(maxsize=64)
def _of_users(noise: PerUser, weights: PerUser, users: int, dtype: torch.dtype) -> OfUsers | None:
    if any(isinstance(x, tuple) and len(x) not in (1, users) for x in (noise, weights)):
        return None
    variances = np.broadcast_to(np.array(noise, np.float64), users)
    alpha = np.broadcast_to(np.array(weights, np.float64), users)
    if not ((variances > 0) & (variances < math.inf) & (alpha >= 0) & (alpha < math.inf)).all():
        return None
    return OfUsers(1 / np.sqrt(variances)[:, None], torch.tensor(alpha, dtype=dtype, device="cpu"))


def _operands(power: np.ndarray, of_users: OfUsers) -> tuple[Tensor, Tensor, Tensor]:
    """Return the kernel's gains √P/σ_k `[K, B]`, weights and amplitudes √P. A bad power makes the sum rate NaN."""
    dtype = np.float32 if of_users.weights.dtype == torch.float32 else np.float64
    with np.errstate(all="ignore"):
        amplitude = np.sqrt(power.ravel(), dtype=np.float64)
        gains = (of_users.gains * amplitude).astype(dtype)
        return torch.from_numpy(gains), of_users.weights, torch.from_numpy(amplitude.astype(dtype))


@functools.lru_cache(maxsize=64)
def _shared_operands(
    power: float, noise: PerUser, weights: PerUser, users: int, dtype: torch.dtype, stream: tuple[int, int] | None
) -> Sequence[Tensor] | None:
    """Return `_operands` for one power. Each `stream`, a GPU and a handle, has its own, as none waits for another."""
    of_users = _of_users(noise, weights, users, dtype)
    if of_users is None or not 0 <= power < math.inf:
        return None
    operands = _operands(np.array(power, np.float64), of_users)
    return operands if stream is None else [x.cuda(stream[0], non_blocking=True) for x in operands]


class Prepared(NamedTuple):
    launch: fused.ReadyLaunch
    users: int
    dtype: torch.dtype
    """The real one."""
    priorities: tuple[Tensor, ...]
    """The operand that only the start `rzf` reads."""
    greedy: fused.ReadyLaunch | None
    """For `auto`: it gives the greedy start's SINRs."""


@functools.lru_cache(maxsize=64, typed=True)  # so that 20.0 and True do not pass for the counts 20 and 1
def prepare(
    shape: torch.Size, dtype: torch.dtype, device: torch.device, has_powers: bool, backend: str, *settings: Any
) -> Prepared | None:
    """Return the launch for channels of this shape, or None. `settings` are the fields of `WmmseOptions`."""
    options = WmmseOptions(*settings)
    try:
        options.check()
    except InputError:
        return None
    is_served = options.init in STARTS and options.restarts == 1 and options.iterations > 0
    if not is_served or backend not in ("auto", "fused") or dtype not in COMPLEX_TYPES:
        return None
    if len(shape) < 2 or 0 in shape or max(shape[-2:]) > MOST_SIZE:
        return None

    *batch, users, antennas = shape
    real = dtype.to_real()
    is_best = options.init == "best"
    is_auto = options.init == "auto"
    problems = math.prod(batch)
    if device.type == "cuda":
        work = users * users * antennas * options.iterations
        is_plain = options.init in ("auto", "matched", "uniform") and options.update == "closed_form"
        if has_powers or not is_plain or problems > most_per_launch(work, dtype, device):
            return None
    if is_best:
        kernel = fused.select(best_build(users, antennas, real, options.update), device, backend, check_best)
    else:
        build = wmmse_build(users, antennas, real, options.update, False, is_auto)
        kernel = fused.select(build, device, backend, check_wmmse)
    if kernel is None:
        return None

    rows = problems if has_powers else 1
    one = torch.ones((), dtype=real, device=device)
    problem = {
        "h": one.to(dtype).expand(problems, users, antennas),
        "gains": one.expand(rows, users),
        "weights": one.expand(1, users),
    }
    arguments = problem | fused.settings_of(options, wants_d=False)
    arguments |= {"start": "matched", "wants_beams": True} if is_best else {"start": options.init}
    arguments |= {
        "priorities": one.expand(1, users),
        "greedy_sinr": one.expand(problems, users),
        "amplitude": one.expand(rows, 1),
    }
    launch = fused.ReadyLaunch(kernel, problems, arguments, batch, transposed=["gains"])
    priorities = (one.repeat(users),) if options.init in ("rzf", "best") else ()
    if not is_auto:
        return Prepared(launch, users, real, priorities, None)
    kernel = fused.select(greedy_build(users, antennas, real), device, backend, check_greedy)
    if kernel is None:
        return None
    greedy = fused.ReadyLaunch(kernel, problems, problem | {"wants_beams": False}, batch, transposed=["gains"])
    return Prepared(launch, users, real, priorities, greedy)


def _is_finite(sum_rate: Tensor) -> bool:
    """Whether all are finite. To fetch a few from a GPU is quicker than to launch their sum."""
    if sum_rate.numel() > FEW_PROBLEMS:
        return is_finite(sum_rate)
    return bool(np.isfinite(sum_rate.cpu().numpy()).all()) if sum_rate.ndim else math.isfinite(sum_rate.item())


def quick_wmmse(
    h: Array, power: Array, noise: Array, weights: Array, check: bool, backend: str, *settings: Any
) -> Solution | None:
    """Return the solution for one budget, or None. `settings` are the fields of `WmmseOptions`."""
    if is_traced() or torch_private.may_have_tangents():
        return None
    is_numpy = type(h) is np.ndarray and h.dtype in (np.complex64, np.complex128) and h.flags.carray
    channel = torch.from_numpy(h) if is_numpy else h
    noise = _as_key(noise)
    weights = 1.0 if weights is None else _as_key(weights)
    if not _is_ordinary(channel) or noise is None or weights is None:
        return None
    if channel.is_cuda and torch.cuda.is_current_stream_capturing():  # a graph must own what it reads
        return None
    has_powers = False
    if type(power) not in (int, float):
        power = _as_array(power)
        if power is None or power.shape not in ((), channel.shape[:-2]):
            return None
        has_powers = power.ndim > 0
    try:
        prepared = prepare(channel.shape, channel.dtype, channel.device, has_powers, backend, *settings)
    except TypeError:  # an option that cannot be a key
        return None
    if prepared is None:
        return None

    operands: Sequence[Tensor] | None
    if has_powers:
        of_users = _of_users(noise, weights, prepared.users, prepared.dtype)
        operands = of_users and _operands(power, of_users)
    else:
        gpu = channel.get_device()
        stream = (gpu, torch_private.current_stream_handle(gpu)) if gpu >= 0 else None
        operands = _shared_operands(float(power), noise, weights, prepared.users, prepared.dtype, stream)
    if operands is None:
        return None
    of_start = prepared.greedy(channel, *operands[:2]) if prepared.greedy else prepared.priorities
    precoder, rates, sum_rate, counts, *_ = prepared.launch(*of_start, channel, *operands)
    counts = counts.long()  # before the check, which waits for a GPU
    if check and not _is_finite(sum_rate):
        return None
    if is_numpy:
        return Solution(precoder.numpy(), rates.numpy(), sum_rate.numpy(), counts.numpy())
    return Solution(precoder, rates, sum_rate, counts)
