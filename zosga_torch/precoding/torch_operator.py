"""The solver as the torch operator `zosga::wmmse`, so that autograd, vmap, compile and trace all see it whole."""

from typing import Any

import torch
from torch import Tensor

from zosga_torch import torch_private
from zosga_torch.checks import InputError
from zosga_torch.precoding.call import SolverCall, problem_in, solve_call
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.unrolled import by_autograd
from zosga_torch.tracking import derivative_wanted, has_tangent, has_values, is_stand_in, is_transformed, requires_grad

ONLY_SUM_RATE = (
    "gradient='analytic' gives first derivatives of sum_rate only, and {} was asked for; detach that output, or use "
    "gradient='unrolled'"
)

ONLY_THE_MEAN = (
    "with shared_power, gradient='analytic' differentiates the sum or mean of sum_rate over the last batch axis, and "
    "not single subcarriers; average first, or use gradient='unrolled'"
)

_library = torch.library.Library("zosga", "DEF")
_ARGUMENTS = (
    "Tensor h, Tensor power, Tensor noise, Tensor weights, Tensor? given, Tensor? serving, str kind, "
    "int[] transmitters, int streams, int iterations, float? tol, str start, str update, int restarts, int seed, "
    "str backend, str gradient, bool check, bool shared_power=False"
)
_SCHEMA = f"({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
_READS_THE_DEVICE = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
_library.define(f"wmmse{_SCHEMA}", tags=_READS_THE_DEVICE)
_library.define(f"wmmse_capturable{_SCHEMA}")
_library.define(f"wmmse_backward(Tensor?[] of_outputs, int[] wanted, {_ARGUMENTS}) -> Tensor[]", tags=_READS_THE_DEVICE)
_library.define("refuse_any(Tensor faults, str message) -> Tensor", tags=_READS_THE_DEVICE)
_operators = torch.ops.zosga


def _tensors(call: SolverCall) -> tuple[Tensor | None, ...]:
    """Return the call's tensors. Torch 2.6 could not compile this as a property or a slice."""
    return call.h, call.power, call.noise, call.weights, call.given, call.serving


def _dispatch(*arguments: Any) -> tuple[Tensor, ...]:
    """Call the operator. A call that never synchronizes goes to `wmmse_capturable`, which a CUDA graph may hold."""
    call = SolverCall(*arguments)
    synchronizes = call.check or call.update == "bisection" or problem_in(call).decomposes(call.h, call.start)
    return (_operators.wmmse if synchronizes else _operators.wmmse_capturable)(*arguments)


def _refuse_any(faults: Tensor, message: str) -> Tensor:
    """Raise `message` if any of `faults` is true, and otherwise return 0. A traced program raises when it runs.

    Add the 0 to a result, so that the check is not removed as dead code.
    """
    if faults.any():
        raise InputError(message)
    return torch.zeros((), device=faults.device)


def _solve_below_dispatcher(*arguments: Any) -> tuple[Tensor, ...]:
    with torch_private.lazy_conjugates():
        return solve_call(*arguments)


def _allocate(*arguments: Any) -> tuple[Tensor, ...]:
    """The operator's fake implementation: return empty outputs of the right shapes."""
    call = SolverCall(*arguments)
    h = call.h
    problem = problem_in(call)
    real = call.h.dtype.to_real()
    batch = problem.batch(h, call.budget, call.given, call.serving)
    d_shape = h.shape[-len(problem.CHANNEL_AXES) :] if call.gradient == "analytic" else (0,)
    return (
        h.new_empty((*batch, *problem.solution_shape(h))),
        h.new_empty((*batch, problem.users(h)), dtype=real),
        h.new_empty(batch, dtype=real),
        h.new_empty(batch, dtype=torch.int64),
        h.new_empty((*batch, *d_shape)),
    )


def _solve_batched(_: Any, mapped_axes: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
    """The operator's vmap rule: the mapped axis becomes the first batch axis."""
    problem = problem_in(SolverCall(*arguments))
    # The trailing axes, which are not batch axes, of h, power, noise, weights, given and serving.
    own_axes = (len(problem.CHANNEL_AXES), problem.power_axes, 1, 1, len(problem.SOLUTION_AXES), 2)
    inputs = list(zip(arguments, mapped_axes, own_axes, strict=False))

    def batch_rank(tensor: Tensor, axis: int | None, own: int) -> int:
        unmapped = tensor.ndim if axis is None else tensor.ndim - 1
        return unmapped - own

    for tensor, axis, own in (inputs[0], *inputs[4:]):  # power, noise and weights may be scalars
        if tensor is not None and batch_rank(tensor, axis, own) < 0:
            raise InputError(f"under vmap, each {problem.CHANNEL}, init and serving must still have its own axes")
    rank = max(batch_rank(tensor, axis, own) for tensor, axis, own in inputs if tensor is not None)
    tensors = []
    for tensor, axis, own in inputs:
        if axis is not None:
            new_axes = [None] * (rank - batch_rank(tensor, axis, own))
            tensor = tensor.movedim(axis, 0)[(slice(None), *new_axes)]
        tensors.append(tensor)
    return _dispatch(*tensors, *arguments[len(tensors) :]), 0


def _reduce_to(tensor: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient in the shape and precision of `tensor`, summed over the axes that were broadcast."""
    return gradient.sum_to_size(tensor.shape).to(tensor.dtype)


class AnalyticGradient(torch.autograd.Function):
    """The solver with `gradient="analytic"`: the forward pass runs the kernel, and the backward pass uses D.

    D is an output too, so a second derivative comes back here as a gradient of D, and is refused like any other.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return solve_call(*arguments) if has_values(arguments[0]) else _dispatch(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.set_materialize_grads(is_transformed())  # torch 2.6's vmap takes no None
        ctx.problem = problem_in(SolverCall(*inputs))
        h, power, noise, weights = inputs[:4]
        _, rates, _, _, d = output
        ctx.save_for_backward(h, power, noise, weights, rates, d)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        h, power, noise, weights, rates, d = ctx.saved_tensors
        grad_precoder, grad_rates, grad_sum_rate, _, grad_d = grad_outputs
        scale = torch.zeros_like(rates[..., 0]) if grad_sum_rate is None else grad_sum_rate
        for asked, gradient in (
            ("a second derivative", grad_d),
            (f"a gradient of {ctx.problem.SOLUTION}", grad_precoder),
            ("a gradient of rates, or a second derivative,", grad_rates),
        ):
            if gradient is not None:
                scale = scale + _operators.refuse_any(gradient != 0, ONLY_SUM_RATE.format(asked))
        if ctx.problem.shares_power:  # power moves between subcarriers, and only their sum is stationary in that
            scale = scale + _operators.refuse_any(scale != scale[..., :1], ONLY_THE_MEAN)
        budget = LinkBudget(power, noise, weights)
        per_user = scale[..., None]
        problem = ctx.problem
        gradients: list[Tensor | None] = [None] * len(SolverCall._fields)
        needs_h, needs_power, needs_noise, needs_weights = ctx.needs_input_grad[:4]
        if needs_h:
            channel_axes = [None] * len(problem.CHANNEL_AXES)
            gradients[0] = _reduce_to(h, d * (2 * scale[(..., *channel_axes)]))
        if needs_power:
            per_budget = per_user if problem.power_axes else scale
            gradients[1] = _reduce_to(power, per_budget * problem.power_gradient(h, d, budget))
        if needs_noise:
            gradients[2] = _reduce_to(noise, per_user * problem.noise_gradient(h, d, budget))
        if needs_weights:
            gradients[3] = _reduce_to(weights, per_user * rates)
        return tuple(gradients)


def _unrolled_gradients(of_outputs: list[Tensor | None], wanted: list[int], *arguments: Any) -> list[Tensor]:
    """The implementation of `wmmse_backward`: solve again, and return the gradients in the `wanted` arguments."""
    with torch_private.lazy_conjugates(), torch_private.above_autograd():
        inputs = [x.detach().requires_grad_() if i in wanted else x for i, x in enumerate(arguments)]
        outputs = solve_call(*SolverCall(*inputs)._replace(check=False))
        leaves = [inputs[i] for i in wanted]
        found = by_autograd(outputs, leaves, of_outputs, create_graph=False)
    # An operator's results are laid out as its fake ones are, and share no memory.
    return [
        x.new_zeros(x.shape) if gradient is None else x.new_empty(x.shape).copy_(gradient)
        for x, gradient in zip(leaves, found, strict=True)
    ]


class CompiledGradient(torch.autograd.Function):
    """The solver with `gradient="unrolled"` under `torch.compile`, where both passes are operators.

    Inductor would take minutes over the iterations, and has no GPU code for some of their complex steps.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        tensors = _tensors(SolverCall(*arguments))
        ctx.save_for_backward(*tensors)
        ctx.settings = arguments[len(tensors) :]
        ctx.set_materialize_grads(False)
        outputs = _dispatch(*arguments)
        ctx.mark_non_differentiable(*outputs[3:])
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *of_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = [i for i, is_needed in enumerate(ctx.needs_input_grad) if is_needed]
        found = _operators.wmmse_backward(of_outputs[:3], wanted, *ctx.saved_tensors, *ctx.settings)
        gradients = dict(zip(wanted, found, strict=True))
        return tuple(gradients.get(i) for i in range(len(SolverCall._fields)))


def _differentiate(call: SolverCall) -> tuple[Tensor, ...]:
    """Solve so that autograd can follow, in the way that `call.gradient` names."""
    if call.gradient == "unrolled":
        is_compiled = is_stand_in(call.h) and not (is_transformed() or has_tangent(*_tensors(call)))
        is_differentiable = call.update != "bisection"  # `solve_call` refuses that one
        return CompiledGradient.apply(*call) if is_compiled and is_differentiable else solve_call(*call)
    if has_tangent(*_tensors(call)):
        raise InputError("gradient='analytic' has no forward mode; use reverse mode, or gradient='unrolled'")
    if requires_grad(call.given):
        raise InputError("gradient='analytic' has no gradient in init; detach it, or use gradient='unrolled'")
    return AnalyticGradient.apply(*call)


def _choose_by_gradient(*arguments: Any) -> tuple[Tensor, ...]:
    """The operator's autograd implementation. A traced program decides here, at each run, if it needs a gradient."""
    call = SolverCall(*arguments)
    if derivative_wanted(*_tensors(call)):
        return _differentiate(call)
    with torch_private.below_autograd():
        return _dispatch(*call)


for _name in ("wmmse", "wmmse_capturable"):
    _library.impl(_name, _solve_below_dispatcher, "CompositeExplicitAutograd")
    _library.impl(_name, _choose_by_gradient, "Autograd")
    torch.library.register_fake(f"zosga::{_name}", _allocate, lib=_library)
    torch.library.register_vmap(f"zosga::{_name}", _solve_batched, lib=_library)
_library.impl("wmmse_backward", _unrolled_gradients, "CompositeExplicitAutograd")
torch.library.register_fake(
    "zosga::wmmse_backward", lambda _, wanted, *call: [call[i].new_empty(call[i].shape) for i in wanted], lib=_library
)
_library.impl("refuse_any", _refuse_any, "CompositeExplicitAutograd")
torch.library.register_fake("zosga::refuse_any", lambda faults, _: torch.empty((), device=faults.device), lib=_library)
torch.library.register_vmap(
    "zosga::refuse_any", lambda _, __, *arguments: (_operators.refuse_any(*arguments), None), lib=_library
)


def run(call: SolverCall) -> tuple[Tensor, ...]:
    """Return the fields of a `Precoding` for this call.

    An ordinary eager call skips the dispatcher, which would take as long as a hundred problems.
    """
    if call.gradient == "analytic" and is_transformed():  # torch.func takes a Function only from outside an operator
        return _differentiate(call)
    if not has_values(*_tensors(call)):  # torch is tracing or transforming it
        return _dispatch(*call)
    return _differentiate(call) if derivative_wanted(*_tensors(call)) else solve_call(*call)
