"""The ask/tell interface: a rule, with its state in attributes and the objective beside it."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, as_tensor, is_finite, like, require_finite
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.checks import InputError, require_count
from zosga_torch.clock import Clock
from zosga_torch.methods.phase_reference import PhaseWatch, aligned, unaligned_start
from zosga_torch.methods.policy import Context, State, directions
from zosga_torch.methods.rule import Observation, Proposal, Rule
from zosga_torch.methods.told import Layout, Told, as_channels
from zosga_torch.plugins import keywords_of
from zosga_torch.precoding.solution import Precoding, Solution
from zosga_torch.surface.feasible import Parameter
from zosga_torch.surface.fused import FusedFeasibleSet
from zosga_torch.tracking import without_autocast

STATE_FORMAT = 1


@dataclass
class Core:
    """All that is private to a `Method`, under one name, so that a subclass may use any other."""

    rule: Rule
    told: Told
    streams: FusedStreams
    kind: Tensor | None
    """An empty tensor, unless the caller has NumPy arrays."""
    aligns: bool
    watch: PhaseWatch
    rule_state: tuple[str, ...] = ("theta",)
    proposal: Proposal | None = None
    asked: int = 0
    has_doubted: bool = False
    options: Collection[str] = ()
    """Their names, in our own classes. A subclass may use those as it likes."""


class Method:
    """Learns a surface's setting from effective channels, for any batch of independent surfaces.

    Each step, `ask` hands out settings, the caller measures the effective channel at each of them
    on one realization, and `tell` takes the channels back. A subclass overrides `settings` and
    `update`, and lists in `state` the tensors that it needs to continue.

    Args:
        theta: The start `[..., S]`, a real tensor or NumPy array. It sets precision, device and kind.
        power, noise, weights, transmitters, backend, check: As in `wmmse`. The first three may be assigned later.
        user_antennas: R. A channel's rows are then all receive antennas, user after user.
        streams: For each of those users, as in `wmmse_mimo`.
        serving: As in `wmmse`. Access points that share one budget give a row for each antenna, `[..., M, K]`.
        subcarriers: F. The channels then have that axis before their rows, and a rate is the mean over it.
        shared_power: Move power between the subcarriers. By default each has an equal share.
        objective: As in `simulate`: a name, your `Objective`, or a dict with either as its `name`.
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

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        weights: Array = None,
        user_antennas: int = 1,
        streams: int | None = None,
        transmitters: Sequence[int] | None = None,
        serving: Array = None,
        subcarriers: int | None = None,
        shared_power: bool = False,
        objective: Any = None,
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
        levels = {"power": power, "noise": noise, "weights": weights}
        layout = Layout(user_antennas, streams, transmitters, serving, subcarriers, shared_power)
        self._zosga_core = Core(
            Rule(FusedFeasibleSet(parameters, start, backend)),
            Told(start, levels, layout, objective, wmmse, backend, check),
            FusedStreams(int(seed), int(first_simulation), start[..., 0].numel(), start.dtype, start.device, backend),
            start.new_empty(0) if isinstance(theta, Tensor) else None,
            bool(align_phase),
            PhaseWatch(bool(align_phase)),
        )
        self.steps = 0
        self._zosga_theta = self.project(start)
        for name in self._zosga_core.told.scorer.STATE:
            self.state = (*self.state, name)
            setattr(self, name, start.new_empty((*start.shape[:-1], 0)))
        if align_phase:
            self.state, self.mean_channel = (*self.state, "mean_channel"), unaligned_start(start)

    def __setattr__(self, name: str, value: Any) -> None:
        if (core := vars(self).get("_zosga_core")) and name in core.options:
            if name in core.told.levels:
                core.told.levels[name] = value
            else:
                raise AttributeError(
                    f"{name} cannot change once an optimiser is built; build another, and give it this one's "
                    "state_dict() with load_state_dict()"
                )
        super().__setattr__(name, value)

    @property
    def theta(self) -> Tensor:
        """The setting in service, `[..., S]`. What is assigned takes the start's precision and device."""
        return self._zosga_theta

    @theta.setter
    def theta(self, value: Array) -> None:
        theta = as_real("theta", value)
        if (old := vars(self).get("_zosga_theta")) is not None:
            if theta.shape != old.shape:
                raise InputError(f"theta must keep its shape {list(old.shape)}; got {list(theta.shape)}")
            theta = theta.to(old.device, old.dtype)
        self._zosga_theta = theta

    def ask(self) -> Array:
        """The settings `[P, ..., S]` to measure. The first is the one in service. Asking twice gives the same."""
        core = self._zosga_core
        if core.told.check:
            require_finite("theta", self.theta)
        with without_autocast(self.theta.device):
            settings = self.settings()
        core.asked = settings.shape[0]
        return like(core.kind, settings)

    def tell(self, channels: Array) -> Solution:
        """Take the effective channels `[P, ..., rows, columns]`, learn, and return the precoding for the first."""
        core = self._zosga_core
        if not core.asked:
            raise InputError("call ask() before each tell()")
        h = as_channels(
            channels, core.asked, self.theta, core.told.subcarriers, core.told.check, is_first=not self.steps
        )
        before = {name: getattr(self, name) for name in self.state} if core.told.check else {}
        try:
            with without_autocast(h.device):
                precoding = _learn(self, h)
            if before and not is_finite(self.theta):
                raise InputError(
                    "this step would make theta NaN or infinite, and was undone; check the units of the channels, "
                    "power and noise, and the step size"
                )
        except InputError:
            for name, value in before.items():
                setattr(self, name, value)
            raise
        self.steps += 1
        core.asked, core.proposal = 0, None
        if core.told.check and not core.has_doubted and int(self.steps).bit_count() == 1:
            doubt = core.rule.doubt(_state_of(self), _context_of(self))
            core.has_doubted = doubt is not None
            if doubt:
                warnings.warn(doubt, stacklevel=2)
        return precoding.solution(core.kind)

    def result(self) -> Array:
        """The learned setting `[..., S]`."""
        return like(self._zosga_core.kind, self._zosga_core.rule.result(_state_of(self), self.steps).clone())

    def settings(self) -> Tensor:
        """The settings of step `self.steps`, `[P, ..., S]`."""
        core = self._zosga_core
        core.proposal = core.rule.propose(_state_of(self), _context_of(self))
        return core.proposal.settings

    def update(self, channels: Tensor, d: Tensor) -> None:
        """Learn from the channels at `settings`, and from the D matrix at the first of them.

        With subcarriers, both have all their rows one after the other.
        """
        core, state, context = self._zosga_core, _state_of(self), _context_of(self)
        seen = Observation(core.proposal or core.rule.propose(state, context), channels, d)
        learned, step_size, gradient = core.rule.update(state, context, seen)
        for name, value in (
            learned | ({} if gradient is None else {"step_size": step_size, "gradient": gradient})
        ).items():
            object.__setattr__(self, name, value)

    def project(self, theta: Tensor) -> Tensor:
        """Π: wrap periodic parameters, clip the others, and move discrete ones to their nearest level."""
        return self._zosga_core.rule.feasible.nearest(theta)

    def normal(self, count: int = 1) -> Tensor:
        """This step's N(0, 1) numbers, `[count, ..., S]`. They do not depend on how a study is split."""
        require_count("count", count)
        return directions(self._zosga_core.streams, Clock(int(self.steps)), self.theta.shape, int(count))

    def state_dict(self) -> dict[str, Any]:
        """Tensors and integers only, so `torch.load(..., weights_only=True)` reads it."""
        streams = self._zosga_core.streams
        header = {"format": STATE_FORMAT, "steps": int(self.steps), "seed": streams.seed, "first": streams.first}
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
        core = self._zosga_core
        core.streams = replace(core.streams, seed=int(state["seed"]), first=int(state["first"]))
        self.steps, core.asked, core.proposal = int(state["steps"]), 0, None


def core_of(method: Method) -> Core:
    return method._zosga_core  # noqa: SLF001


def _state_of(method: Method) -> State:
    core = core_of(method)
    return {name: getattr(method, name) for name in (*core.rule_state, *["mean_channel"] * core.aligns)}


def _context_of(method: Method) -> Context:
    """A subclass's own `project` and `normal` serve the rule too."""
    return Context(Clock(int(method.steps)), core_of(method).streams, method.project, method.normal)


def _learn(method: Method, h: Tensor) -> Precoding:
    core, clock = core_of(method), Clock(method.steps)
    schedule = {name: getattr(method, name) for name in core.told.scorer.STATE}
    precoding, schedule = core.told.solve(h[0], schedule, clock)
    vars(method).update(schedule)
    h, d = h.flatten(method.theta.ndim, -2), precoding.d.flatten(method.theta.ndim - 1, -2)
    if core.told.check and core.rule.has_opposite_probes:
        core.watch.observe(h)
    if core.aligns:
        method.mean_channel, h, d = aligned(method.mean_channel, h, d, clock)
    method.update(h, d)
    return precoding


def follow(method: Method, kind: type[Rule], **options: Any) -> None:
    """Makes a new `method` an interface to that rule."""
    core = core_of(method)
    core.rule = kind(core.rule.feasible, **options)
    state = core.rule.start(method.theta, _context_of(method))
    for name, value in state.items():
        setattr(method, name, value)
    core.rule_state, method.state = tuple(state), tuple(dict.fromkeys([*method.state, *state]))
    if type(method).__module__.startswith("zosga_torch."):
        vars(method).update(core.told.levels)
        core.options = keywords_of(type(method)) - {"theta"}
