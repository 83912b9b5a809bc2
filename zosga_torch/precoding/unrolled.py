"""The unrolled gradient of `wmmse` by kernel, for one budget and the closed-form update.

The kernel wmmse_backward.h computes what autograd does through `Beams.in_torch`, and is checked against it at first
use.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch import torch_private
from zosga_torch.arrays import real_product
from zosga_torch.precoding import beams, fused, greedy
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.linear import to_unit_power
from zosga_torch.precoding.problem import Case, Launch, Problem
from zosga_torch.precoding.solution import Precoding
from zosga_torch.tracking import has_values

KEPT_ITERATIONS = 32
"""What the kernel keeps at a time. With more iterations, it runs forward again for each such stretch."""
MOST_KEPT_REALS = 256
"""An iteration with up to so many numbers is kept whole on a CPU. A larger one is computed again on the way back."""
MOST_USERS = 128


class Inputs(NamedTuple):
    """What a launch is differentiable in."""

    h: Tensor
    gains: Tensor
    weights: Tensor
    amplitude: Tensor
    given: Tensor | None

    def in_case(self, case: Case) -> Case:
        return case._replace(gains=self.gains, weights=self.weights, amplitude=self.amplitude, given=self.given)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Inputs":
        h, gains, weights, amplitude = map(change, self[:4])
        return Inputs(h, gains, weights, amplitude, None if self.given is None else change(self.given))

    def as_leaves(self) -> "Inputs":
        return self.map(lambda x: x.detach().requires_grad_())


Gradients = Sequence[Tensor | None]


@functools.cache
def backward_build(users: int, antennas: int, dtype: torch.dtype) -> fused.Build:
    size = min(users, antennas)
    per_iteration = 2 * (size * size + 2 * size * users + users * users) + 4 * users
    keeps_all = per_iteration <= MOST_KEPT_REALS
    matrices = 4 * users * antennas + 4 * users * size + 2 * users * users
    length = per_iteration + 2 * (matrices + users) + 14 * users + 4
    history = KEPT_ITERATIONS * (3 * users + 1)
    if keeps_all:
        history += (KEPT_ITERATIONS - 1) * per_iteration
    build = fused.solver_build(
        fused.WMMSE_BACKWARD,
        dtype,
        rows=users,
        length=length + history,
        KEEPS_ALL=int(keeps_all),
        USERS=users,
        ANTENNAS=antennas,
        KEPT=KEPT_ITERATIONS,
        SWITCHED_OFF=beams.SWITCHED_OFF,
        TWIN_LIKENESS=beams.TWIN_LIKENESS,
        TWIN_FACTOR=beams.TWIN_FACTOR,
    )
    on_gpu = ("KEEPS_ALL", 0), ("SOLVER_LENGTH", fused.with_room_for_double(length, dtype))
    return build._replace(gpu_constants=on_gpu, keeps_step=True)


def by_autograd(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor | None], of_outputs: Gradients, create_graph: bool
) -> Gradients:
    """Return the gradient in each of `inputs`, or None where it has none."""
    pairs = [(x, grad) for x, grad in zip(outputs, of_outputs, strict=False) if grad is not None and x.requires_grad]
    leaves = [x for x in inputs if x is not None and x.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    tensors, cotangents = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(tensors, leaves, cotangents, create_graph=create_graph, allow_unused=True))
    return [next(found) if x is not None and x.requires_grad else None for x in inputs]


def _through_torch(inputs: Inputs, case: Case, of_outputs: Gradients) -> Gradients:
    """Return the gradients with a graph of their own. Fresh views keep one input's history from reaching another."""
    with torch.enable_grad():
        views = inputs.map(lambda x: x.view_as(x))
        return by_autograd(Beams().in_torch(views.h, views.in_case(case)), views, of_outputs, create_graph=True)


def _by_kernel(
    kernel: fused.Kernel, inputs: Inputs, found: Precoding, of_outputs: Gradients, chosen: Tensor | None = None
) -> Gradients:
    """Return the gradients from `inputs.given`, from the greedy start on the `chosen` users, or from the matched."""
    h, gains, weights, amplitude, given = inputs
    precoder_bar, rates_bar, sum_rate_bar = of_outputs[:3]
    real = kernel.build.dtype
    rates_bar = torch.zeros_like(found.rates) if rates_bar is None else rates_bar
    if sum_rate_bar is not None:
        rates_bar = torch.addcmul(rates_bar, weights.to(real), sum_rate_bar[:, None])
    h_bar, product_bar, weights_bar, *given_bar = kernel(
        len(h),
        is_given=given is not None,
        is_auto=chosen is not None,
        has_precoder_bar=precoder_bar is not None,
        h=h,
        gains=(gains * amplitude).to(real),
        weights=weights.to(real),
        amplitude=amplitude.to(real),
        given=given,
        chosen=chosen,
        counts=found.iterations.to(real),
        rates_bar=rates_bar,
        precoder_bar=precoder_bar,
    )
    if weights.requires_grad and sum_rate_bar is not None:
        weights_bar = weights_bar + sum_rate_bar[:, None] * found.rates
    gains_bar = product_bar * amplitude if gains.requires_grad else None
    amplitude_bar = None
    if amplitude.requires_grad:
        amplitude_bar = (product_bar * gains).sum(-1, keepdim=True)
        if precoder_bar is not None:
            amplitude_bar = amplitude_bar + real_product(precoder_bar, found.precoder).sum((1, 2))[:, None] / amplitude
    gradients = (h_bar, gains_bar, weights_bar, amplitude_bar, given_bar[0] if given_bar else None)
    return [_fitted_to(x, gradient) for x, gradient in zip(inputs, gradients, strict=True)]


def _fitted_to(x: Tensor | None, gradient: Tensor | None) -> Tensor | None:
    if x is None or gradient is None or not x.requires_grad:
        return None
    return gradient.sum_to_size(x.shape).to(x.dtype)


def _from_named_start(
    kernel: fused.Kernel, inputs: Inputs, case: Case, found: Precoding, of_outputs: Gradients
) -> Gradients:
    """The kernel takes such a start as given, and autograd goes on from there."""
    with torch.enable_grad():
        leaves = inputs.as_leaves()
        unit = leaves.h * (leaves.gains * leaves.amplitude)[..., None]
        start = to_unit_power(beams.named_start(unit, leaves.weights, case.start, case.priorities)).to(inputs.h.dtype)
    *direct, start_bar = _by_kernel(kernel, inputs._replace(given=start), found, of_outputs)
    through_start = by_autograd([start], leaves, [start_bar], create_graph=False)
    return [a if a is None or b is None else a + b for a, b in zip([*direct, None], through_start, strict=True)]


class _Unrolled(torch.autograd.Function):
    """One start's launch, with the backward kernel. A second derivative goes through torch."""

    @staticmethod
    def forward(ctx: Any, launch: Any, kernel: fused.Kernel, case: Case, *inputs: Tensor) -> Any:
        outputs = launch(inputs[0].detach())
        found = fused.as_precoding(outputs, wants_d=False)
        ctx.chosen = outputs[-1] if case.start == "auto" else None
        ctx.kernel = kernel
        ctx.case = case
        # The caller may change what it gets in place, so the backward pass has copies of what it reads.
        reads_precoder = Inputs(*inputs).amplitude.requires_grad
        precoder = found.precoder.clone() if reads_precoder else None
        ctx.save_for_backward(*inputs, precoder, found.rates.clone(), None, found.iterations, None)
        ctx.mark_non_differentiable(found.iterations, found.d)
        ctx.set_materialize_grads(False)
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, *of_outputs: Tensor | None) -> Any:
        saved = ctx.saved_tensors
        inputs = Inputs(*saved[:5])
        found = Precoding(*saved[5:])
        if torch.is_grad_enabled() or not has_values(*of_outputs) or torch_private.is_batched(*of_outputs):
            gradients = _through_torch(inputs, ctx.case, of_outputs)
        elif ctx.case.start in ("auto", "matched", "given"):
            gradients = _by_kernel(ctx.kernel, inputs, found, of_outputs, ctx.chosen)
        else:
            gradients = _from_named_start(ctx.kernel, inputs, ctx.case, found, of_outputs)
        return None, None, None, *gradients


def has_backward_kernel(problem: Problem, h: Tensor, case: Case) -> bool:
    is_plain = type(problem) is Beams and case.pool == 1 and case.options.update == "closed_form"
    return is_plain and not case.wants_d and h.shape[1] <= MOST_USERS and len(h) > 0


def differentiable_launch(h: Tensor, case: Case, backend: str) -> Launch | None:
    """Return a launch that autograd can follow, or None if `backend` lacks one of the two kernels."""
    inputs = Inputs(h, case.gains, case.weights, case.amplitude, case.given)
    detached = inputs.map(Tensor.detach)
    plain_case = detached.in_case(case)
    launch = beams.bound_kernel(detached.h, plain_case, backend)
    if launch is None:
        return None
    build = backward_build(h.shape[1], h.shape[2], h.dtype.to_real())
    kernel = fused.select(build, h.device, backend, check_backward)
    if kernel is None:
        return None
    return lambda h: Precoding(*_Unrolled.apply(launch, kernel, plain_case, h, *inputs[1:]))


def check_backward(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's gradients in pairs with autograd's, from the matched, a given and the greedy start."""

    def joined(gradients: Gradients) -> Tensor:
        """With one user or one antenna, a gradient may be 0 but for rounding, so all are measured together."""
        return torch.cat([gradient.flatten().to(h.dtype) for gradient in gradients if gradient is not None])

    h, case = fused.check_case(kernel, "USERS", "ANTENNAS")
    beams_at_random = fused.check_values(kernel, *h.mT.shape, is_complex=True, seed=2)
    unit = h * (case.gains * case.amplitude)[..., None]
    greedy_users = greedy.choose_users(unit @ unit.mH, case.weights, min(h.shape[1:])).to(h.real.dtype)
    for start, given, chosen in (
        ("matched", None, None),
        ("given", beams_at_random, None),
        ("greedy", None, greedy_users),
    ):
        with torch.enable_grad():
            inputs = Inputs(h, case.gains, case.weights, case.amplitude, given).as_leaves()
            found = Beams().in_torch(inputs.h, inputs.in_case(case._replace(wants_d=False, start=start)))
            of_outputs = [beams_at_random.flip(0), found.rates.detach().flip(0), found.sum_rate.detach().flip(0)]
            expected = by_autograd(found, inputs, of_outputs, create_graph=False)
        with torch.no_grad():
            ours = _by_kernel(kernel, inputs, found, of_outputs, chosen)
        yield joined(ours), joined(expected)
