"""The solver as the torch operator `zosga::wmmse`, so that autograd, vmap, compile and trace all see it whole."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch import torch_private
from zosga_torch.arrays import is_finite, require_finite
from zosga_torch.checks import InputError
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Problem
from zosga_torch.precoding.solver import Solver, problem_of
from zosga_torch.tracking import derivative_wanted, has_tangent, has_values, is_transformed, requires_grad

TOO_LARGE = "the SNR, power |h|² / noise, is too large to compute with; check the units of all three"
ONLY_SUM_RATE = (
    "gradient='analytic' gives first derivatives of sum_rate only, and {} was asked for; detach that output, or use "
    "gradient='unrolled'"
)

ONLY_THE_MEAN = (
    "with shared_power, gradient='analytic' differentiates the sum or mean of sum_rate over the last batch axis, and "
    "not single subcarriers; average first, or use gradient='unrolled'"
)

_library = torch.library.Library("zosga", "DEF")
_SCHEMA = (
    "(Tensor h, Tensor power, Tensor noise, Tensor weights, Tensor? given, Tensor? serving, str kind, "
    "int[] transmitters, int streams, int iterations, float? tol, str start, str update, int restarts, int seed, "
    "str backend, str gradient, bool check, bool shared_power=False) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
)
_READS_THE_DEVICE = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
_library.define(f"wmmse{_SCHEMA}", tags=_READS_THE_DEVICE)
_library.define(f"wmmse_capturable{_SCHEMA}")
_library.define("refuse_any(Tensor faults, str message) -> Tensor", tags=_READS_THE_DEVICE)
_operators = torch.ops.zosga


class Call(NamedTuple):
    """The operator's arguments. It returns the fields of a `Precoding`."""

    h: Tensor
    power: Tensor
    noise: Tensor
    weights: Tensor
    given: Tensor | None
    serving: Tensor | None
    kind: str
    transmitters: list[int]
    streams: int
    iterations: int
    tol: float | None
    start: str
    update: str
    restarts: int
    seed: int
    backend: str
    gradient: str
    check: bool
    shared_power: bool = False

    @property
    def budget(self) -> LinkBudget:
        return LinkBudget(self.power, self.noise, self.weights)

    @property
    def problem(self) -> Problem:
        return problem_of(self.kind, self.transmitters, self.streams, self.serving is not None, self.shared_power)


def _tensors(call: Call) -> tuple[Tensor | None, ...]:
    """Not a property or a slice, which torch 2.6 cannot compile."""
    return call.h, call.power, call.noise, call.weights, call.given, call.serving


def _dispatch(*arguments: Any) -> tuple[Tensor, ...]:
    """The same solver has a second name, for the calls that never meet the host and so may be part of a CUDA graph."""
    call = Call(*arguments)
    waits = call.check or call.update == "bisection" or call.problem.decomposes(call.h, call.start)
    return (_operators.wmmse if waits else _operators.wmmse_capturable)(*arguments)


def _needs_operator(*tensors: Tensor | None) -> bool:
    return torch_private.CAN_REDISPATCH and not has_values(*tensors)


def _refuse_any(faults: Tensor, message: str) -> Tensor:
    """Raises when the values are there, which for a traced program is when it runs. Add its 0 to a result."""
    if faults.any():
        raise InputError(message)
    return torch.zeros((), device=faults.device)


def _new_solver(call: Call) -> Solver:
    init = call.start if call.given is None else call.given
    options = WmmseOptions(call.iterations, call.tol, init, call.update, call.restarts, call.seed)
    return Solver(call.problem, call.budget, options, call.backend, call.gradient == "analytic", call.serving)


kept_solver = functools.lru_cache(maxsize=64)(_new_solver)
"""For calls whose levels are plain numbers, so that their plans serve again."""


def _deferred_checks(call: Call, sum_rate: Tensor) -> Tensor:
    valid = (call.power >= 0).all() & (call.weights >= 0).all() & ((call.noise > 0) & call.noise.isfinite()).all()
    message = f"power, weights and gains must be at least 0, noise above 0, and all input finite; or else {TOO_LARGE}"
    return _operators.refuse_any(~(valid & call.problem.is_valid(call.h) & sum_rate.isfinite().all()), message)


def _solve(*arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    h, is_plain = call.h, has_values(call.h)
    if is_plain and call.given is None and call.serving is None and call.budget.is_constant:
        solver = kept_solver(Call(None, *call[1:7], tuple(call.transmitters), *call[8:]))  # type: ignore[arg-type]
    else:
        solver = _new_solver(call)
        if call.check and is_plain:
            call.budget.check()
    if call.check and is_plain:
        if call.given is not None:
            require_finite("init", call.given)
        if call.update == "bisection":  # an SVD would fail first
            require_finite(solver.problem.CHANNEL, h)
        solver.problem.check_values(h, call.given)
    precoding = solver(h)
    if call.check and not is_plain:
        zero = _deferred_checks(call, precoding.sum_rate.detach()).to(precoding.sum_rate.dtype)
        return tuple(field + zero if field.is_floating_point() or field.is_complex() else field for field in precoding)
    if call.check and not is_finite(precoding.sum_rate):  # NaN and infinity reach it, where they are cheaper to notice
        require_finite(solver.problem.CHANNEL, h)
        raise InputError(TOO_LARGE)
    return tuple(field.contiguous() for field in precoding)


def _solve_below_dispatcher(*arguments: Any) -> tuple[Tensor, ...]:
    with torch_private.lazy_conjugates():
        return _solve(*arguments)


def _allocate(*arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    h, problem, real = call.h, call.problem, call.h.dtype.to_real()
    batch = problem.batch(h, call.budget, call.given, call.serving)
    return (
        h.new_empty((*batch, *problem.solution_shape(h))),
        h.new_empty((*batch, problem.users(h)), dtype=real),
        h.new_empty(batch, dtype=real),
        h.new_empty(batch, dtype=torch.int64),
        h.new_empty((*batch, *h.shape[-len(problem.CHANNEL_AXES) :]) if call.gradient == "analytic" else (*batch, 0)),
    )


def _solve_batched(_: Any, mapped_axes: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
    """vmap's axis becomes the first batch axis."""
    problem = Call(*arguments).problem
    own_axes = (len(problem.CHANNEL_AXES), problem.power_axes, 1, 1, len(problem.SOLUTION_AXES), 2)
    inputs = list(zip(arguments, mapped_axes, own_axes, strict=False))
    for tensor, axis, own in (inputs[0], *inputs[4:]):
        if tensor is not None and tensor.ndim - (axis is not None) < own:
            raise InputError(f"under vmap, each {problem.CHANNEL}, init and serving must still have its own axes")
    rank = max(tensor.ndim - (axis is not None) - own for tensor, axis, own in inputs if tensor is not None)
    tensors = [
        tensor if axis is None else tensor.movedim(axis, 0)[(slice(None), *[None] * (rank + own + 1 - tensor.ndim))]
        for tensor, axis, own in inputs
    ]
    return _dispatch(*tensors, *arguments[len(tensors) :]), 0


class AnalyticGradient(torch.autograd.Function):
    """The kernel forward, and D backward.

    D is an output too, so a second derivative comes back here as a gradient of D, and is refused like any other.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return _dispatch(*arguments) if _needs_operator(arguments[0]) else _solve(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.set_materialize_grads(is_transformed())  # torch 2.6's vmap takes no None
        ctx.problem = Call(*inputs).problem
        ctx.save_for_backward(*inputs[:4], output[1], output[4])

    @staticmethod
    def backward(ctx: Any, *of_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        h, power, noise, weights, rates, d = ctx.saved_tensors
        of_precoder, of_rates, of_sum_rate, _, of_d = of_outputs
        scale = torch.zeros_like(rates[..., 0]) if of_sum_rate is None else of_sum_rate
        for asked, gradient in (
            ("a second derivative", of_d),
            (f"a gradient of {ctx.problem.SOLUTION}", of_precoder),
            ("a gradient of rates, or a second derivative,", of_rates),
        ):
            if gradient is not None:
                scale = scale + _operators.refuse_any(gradient != 0, ONLY_SUM_RATE.format(asked))
        if ctx.problem.shares_power:  # power would move between them, which only their sum does not feel
            scale = scale + _operators.refuse_any(scale != scale[..., :1], ONLY_THE_MEAN)
        budget, per_user, problem = LinkBudget(power, noise, weights), scale[..., None], ctx.problem
        formulas = (
            lambda: d * (2 * scale[(..., *[None] * len(problem.CHANNEL_AXES))]),
            lambda: (per_user if problem.power_axes else scale) * problem.power_gradient(h, d, budget),
            lambda: per_user * problem.noise_gradient(h, d, budget),
            lambda: per_user * rates,
        )
        gradients = [
            formula().sum_to_size(tensor.shape).to(tensor.dtype) if is_needed else None
            for formula, tensor, is_needed in zip(formulas, (h, *budget), ctx.needs_input_grad, strict=False)
        ]
        return (*gradients, *[None] * (len(Call._fields) - len(gradients)))


def _differentiate(call: Call) -> tuple[Tensor, ...]:
    if call.gradient == "unrolled":
        return _solve(*call)
    if has_tangent(*_tensors(call)):
        raise InputError("gradient='analytic' has no forward mode; use reverse mode, or gradient='unrolled'")
    if requires_grad(call.given):
        raise InputError("gradient='analytic' has no gradient in init; detach it, or use gradient='unrolled'")
    return AnalyticGradient.apply(*call)


def _choose_by_gradient(*arguments: Any) -> tuple[Tensor, ...]:
    """A traced program decides here, at each run, whether it needs a gradient."""
    call = Call(*arguments)
    if derivative_wanted(*_tensors(call)):
        return _differentiate(call)
    with torch_private.below_autograd():
        return _dispatch(*call)


for _name in ("wmmse", "wmmse_capturable"):
    _library.impl(_name, _solve_below_dispatcher, "CompositeExplicitAutograd")
    _library.impl(_name, _choose_by_gradient, "Autograd")
    torch.library.register_fake(f"zosga::{_name}", _allocate, lib=_library)
    torch.library.register_vmap(f"zosga::{_name}", _solve_batched, lib=_library)
_library.impl("refuse_any", _refuse_any, "CompositeExplicitAutograd")
torch.library.register_fake("zosga::refuse_any", lambda faults, _: torch.empty((), device=faults.device), lib=_library)
torch.library.register_vmap(
    "zosga::refuse_any", lambda _, __, *arguments: (_operators.refuse_any(*arguments), None), lib=_library
)


def run(call: Call) -> tuple[Tensor, ...]:
    """An ordinary eager call skips the dispatcher, which would take as long as a hundred problems."""
    if call.gradient == "analytic" and is_transformed():  # torch.func takes a Function only from outside an operator
        return _differentiate(call)
    if _needs_operator(*_tensors(call)):
        return _dispatch(*call)
    return _differentiate(call) if derivative_wanted(*_tensors(call)) else _solve(*call)
