"""The ask/tell interface that every method has, and the random baseline."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_real, as_tensor, like, require_finite
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError, not_a_setting, require_count, require_positive
from zosga_torch.methods.phase_reference import PhaseWatch, turn_towards
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.budget import LinkBudget, checked_budget
from zosga_torch.precoding.inputs import as_channel, as_precoder
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Solution
from zosga_torch.precoding.solver import Solver
from zosga_torch.surface.feasible import Parameter, snap
from zosga_torch.surface.fused import feasible_set

STATE_FORMAT = 1
CHANNEL_MEMORY = 50


def _wmmse_options(given: Mapping[str, Any], start: Tensor) -> WmmseOptions:
    known = [field.name for field in fields(WmmseOptions)]
    for key in given.keys() - known:
        raise not_a_setting(f"wmmse.{key}", known)
    options = WmmseOptions(**given)
    options.check("wmmse.")
    if isinstance(options.init, str):
        return options
    return replace(options, init=as_complex("wmmse.init", options.init).detach().to(start.device))


class Method:
    """Learns a surface's setting from effective channels, for any batch of independent surfaces.

    Each step, `ask` hands out settings, the caller measures the effective channel at each of them
    on one realization, and `tell` takes the channels back. A subclass overrides `settings` and
    `update`, and lists in `state` the tensors that it needs to continue.

    Args:
        theta: The start `[..., S]`, a real tensor or NumPy array. It sets precision, device and kind.
        power, noise, weights, backend, check: As in `wmmse`.
        parameters: The kinds of parameter in θ, each for all elements in turn. By default phases.
        wmmse: Options for the solve at each step, such as `{"iterations": 50}`.
        seed: Keys the random numbers, together with each surface's place in the batch.
        first_simulation: The place of this batch's first surface, where a study is split.
        align_phase: For measurements that share no phase reference: turn each channel to match the others.
    """

    state: tuple[str, ...] = ("theta",)
    """The attributes that `state_dict` holds. Each is a tensor with θ's batch axes in front."""
    learning_steps: int | None = None
    """The step from which θ never changes again, if there is one."""
    step_size: float | None = None
    """The last step's η, for logging."""
    gradient: Tensor | None = None
    """The last step's gradient estimate `[..., S]`, for logging."""
    _has_opposite_probes = False

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        weights: Array = None,
        parameters: Sequence[Parameter] = (Parameter(),),
        wmmse: Mapping[str, Any] | None = None,
        seed: int = 0,
        first_simulation: int = 0,
        backend: str = "auto",
        check: bool = True,
        align_phase: bool = False,
    ) -> None:
        start = as_real("theta", theta).detach()
        if start.ndim == 0 or start.numel() == 0:
            raise InputError(f"theta must have shape [..., S] and not be empty; got {list(start.shape)}")
        if check:
            require_finite("theta", start)
        require_count("seed", seed, least=0, most=2**63 - 1)
        require_count("first_simulation", first_simulation, least=0)
        self._options = _wmmse_options(wmmse or {}, start)
        self._feasible = feasible_set(parameters, start, backend)
        self._streams = FusedStreams(
            int(seed), int(first_simulation), start[..., 0].numel(), start.dtype, start.device, backend
        )
        self._kind = start.new_empty(0) if isinstance(theta, Tensor) else None
        self._given_budget, self._check = (power, noise, weights), check
        self._budgets: dict[tuple[int, ...], LinkBudget] = {}
        self._asked = 0
        self._theta = self.project(start)
        self._aligns, self._phase_watch = bool(align_phase), PhaseWatch(bool(align_phase))
        if align_phase:
            self.state = (*self.state, "mean_channel")
            self.mean_channel = start.new_zeros((*start.shape[:-1], 1, 1), dtype=start.dtype.to_complex())
        self.steps = 0

    @property
    def theta(self) -> Tensor:
        """The setting in service, `[..., S]`. What is assigned takes the start's precision and device."""
        return self._theta

    @theta.setter
    def theta(self, value: Array) -> None:
        theta = as_real("theta", value)
        if (old := vars(self).get("_theta")) is not None:
            if theta.shape != old.shape:
                raise InputError(f"theta must keep its shape {list(old.shape)}; got {list(theta.shape)}")
            theta = theta.to(old.device, old.dtype)
        self._theta = theta

    def ask(self) -> Array:
        """The settings `[P, ..., S]` to measure. The first is the one in service. Asking twice gives the same."""
        settings = self.settings()
        self._asked = settings.shape[0]
        return like(self._kind, settings)

    def tell(self, channels: Array) -> Solution:
        """Take the effective channels `[P, ..., K, M]`, learn, and return the precoding for the first."""
        if not self._asked:
            raise InputError("call ask() before each tell()")
        if isinstance(channels, list | tuple) and channels and isinstance(channels[0], Tensor):
            channels = torch.stack(list(channels))
        h = as_channel(channels, self._check, "channels").detach().to(self.theta.device, self.theta.dtype.to_complex())
        expected = [self._asked, *self.theta.shape[:-1]]
        if list(h.shape[:-2]) != expected:
            raise InputError(f"channels must have shape {expected} + [users, antennas]; got {list(h.shape)}")
        solution, d = self._precode(h[0])
        if self._check and self._has_opposite_probes:
            self._phase_watch.observe(h)
        if self._aligns:
            h, d = self._aligned(h, d)
        self.update(h, d)
        self.steps += 1
        self._asked = 0
        return solution

    def result(self) -> Array:
        """The learned setting `[..., S]`."""
        return like(self._kind, self.theta.clone())

    def settings(self) -> Tensor:
        """The settings of step `self.steps`, `[P, ..., S]`."""
        return self.theta[None]

    def update(self, channels: Tensor, d: Tensor) -> None:
        """Learn from the channels at `settings`, and from the D matrix at the first of them."""

    def project(self, theta: Tensor) -> Tensor:
        """Π: wrap periodic parameters, clip the others, and move discrete ones to their nearest level."""
        return snap(self._feasible.parameters, self._feasible.project(theta))

    def normal(self, count: int = 1) -> Tensor:
        """This step's N(0, 1) numbers, `[count, ..., S]`. They do not depend on how a study is split."""
        require_count("count", count)
        *batch, size = self.theta.shape
        numbers = self._streams.normal(Purpose.DIRECTION, self._counter(), int(count) * size)
        return numbers.reshape(*batch, count, size).movedim(-2, 0)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and integers only, so `torch.load(..., weights_only=True)` reads it."""
        header = {
            "format": STATE_FORMAT,
            "steps": int(self.steps),
            "seed": self._streams.seed,
            "first": self._streams.first,
        }
        return header | {name: getattr(self, name).clone() for name in self.state}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue exactly where `state_dict` was taken. Build the method with the same options first."""
        if state.get("format") != STATE_FORMAT:
            raise InputError(
                f"this release reads state format {STATE_FORMAT}, not {state.get('format')}; upgrade zosga-torch"
            )
        expected = {"format", "steps", "seed", "first", *self.state}
        if set(state) != expected:
            raise InputError(
                f"the state holds {sorted(state)}, not {sorted(expected)}; use the same method and options"
            )
        if as_tensor("theta", state["theta"]).shape != self.theta.shape:
            raise InputError(f"the state's theta is {list(state['theta'].shape)}, but ours is {list(self.theta.shape)}")
        for name in self.state:
            setattr(self, name, torch.as_tensor(state[name]).to(getattr(self, name), copy=True))
        self._streams = replace(self._streams, seed=int(state["seed"]), first=int(state["first"]))
        self.steps, self._asked = int(state["steps"]), 0

    def _aligned(self, channels: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """The channel in service turns towards the earlier ones, so that means hold. The probes follow it."""
        turn = turn_towards(self.mean_channel, channels[0])
        in_service = channels[0] * turn
        self.mean_channel = self.mean_channel + (in_service - self.mean_channel) / min(self.steps + 1, CHANNEL_MEMORY)
        return channels * turn_towards(in_service, channels), d * turn

    def _require_continuous(self, name: str) -> None:
        if any(parameter.levels for parameter in self._feasible.parameters):
            raise InputError(
                f"{name} takes steps that are too small to reach another level of a discrete surface; use response_fit "
                "(ResponseFit), or learn on a continuous surface and round the result"
            )

    def _counter(self) -> int:
        """The step, for the random streams."""
        return int(self.steps)

    def _scheduled(self, formula: Callable[[int], Any]) -> Any:
        """`formula` of the step. Our methods read the step only here and in `_counter`, so they can be replayed."""
        value = formula(self.steps)
        return self.theta.new_tensor(value) if isinstance(value, np.ndarray) else value

    def _precode(self, h: Tensor) -> tuple[Solution, Tensor]:
        if h.shape not in self._budgets:
            budget, init = checked_budget(*self._given_budget, h, self._check), self._options.init
            if not isinstance(init, str):
                as_precoder("wmmse.init", init, h, self._check)
            if Solver(Beams(), budget, self._options, "torch").batch(h) != h.shape[:-2]:
                raise InputError(
                    f"power, noise, weights and init must add no batch axes to theta's {list(h.shape[:-2])}"
                )
            self._budgets[h.shape] = budget
        precoding = Solver(Beams(), self._budgets[h.shape], self._options, self._streams.backend, wants_d=True)(h)
        return precoding.solution(self._kind), precoding.d

    def _step_sizes(self, first: float | None) -> tuple[float, Tensor]:
        """η₀ of the first kind of parameter, and every parameter's step `[S]` as a multiple of it."""
        defaults = [parameter.step_size for parameter in self._feasible.parameters]
        if first is not None:
            require_positive("step_size", first)
        return first or defaults[0], self._feasible.spread([value / defaults[0] for value in defaults])


class RandomSurface(Method):
    """θ stays at its start, and WMMSE precodes."""

    learning_steps = 0
