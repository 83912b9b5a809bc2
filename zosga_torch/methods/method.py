"""`Method`, the interface of every method: ours and the user's, in a simulation and on a testbed."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from zosga_torch.arrays import Array, State, as_complex, as_real, as_tensor, copy_like, is_finite, like, require_finite
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.methods.context import Context, defaults_for_new, network_for_new, network_of
from zosga_torch.methods.measurements import aligned, as_channels, no_mean_channel
from zosga_torch.objectives.choice import objective_of
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import extras_of, value_of
from zosga_torch.plugins import is_ours, keywords_of
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.solution import Precoding, Solution
from zosga_torch.replay.steps import StepNumber, SymbolicStep
from zosga_torch.surface.feasible import FeasibleSet, Parameter, snap
from zosga_torch.surface.network import Network
from zosga_torch.tracking import without_autocast

STATE_FORMAT = 1


class BudgetArgument:
    """Reads `power`, `noise` or `weights`. Unlike a property, it gives way to a subclass's attribute of that name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, method: Any, owner: type) -> Any:
        return self if method is None else method.context.arguments[self._name]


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
        subcarriers: N_f. The channels then have that axis before their rows, and a rate is the mean over it.
        shared_power: Move power between the subcarriers. By default each has an equal share.
        objective: As in `simulate`: a name, your `Objective`, or a dict with either as its `name`.
        parameters: The kinds of parameter in θ, each for all elements in turn. By default phases.
        wmmse: Options for the solve at each step, such as `{"iterations": 50}`.
        seed: Keys the random numbers, together with each surface's place in the batch.
        first_simulation: The place of this batch's first surface, where a study is split.
        align_phase: For measurements that share no phase reference: turn each channel to match the others.
    """

    state: tuple[str, ...] = ("theta",)
    """The attributes that `state_dict` holds. Each is a tensor with θ's batch axes in front. θ is always among them."""
    traceable: bool = False
    """True promises that the class is plain torch and changes nothing but its `state`. A run then records one step
    and replays it, which is much faster."""
    learning_steps: int | None = None
    """The step from which θ never changes again, if there is one."""
    step_size: float | None = None
    """The last step's η, for logging."""
    gradient: Tensor | None = None
    """The last step's gradient estimate `[..., S]`, for logging."""
    power: Any = BudgetArgument()
    """As it was given. In a run it is in watts: a number, or `[T]` for several budgets."""
    noise: Any = BudgetArgument()
    """As it was given. In a run it is in watts, `[K]`."""
    weights: Any = BudgetArgument()
    """As they were given. In a run they are the scenario's, `[K]`."""

    # Whether `update` reads only H₊ − H₋ of each pair of probes. It counts for built-in classes alone.
    reads_differences = False
    advice_on_standstill = "check that the surface reaches the users, and that the method's steps are large enough"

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
        chosen = objective_of(objective)
        downlink = Downlink.of(
            LinkBudget.of(1.0, 1.0, None, start.device),  # each step takes the present values
            wmmse,
            backend,
            user_antennas=user_antennas,
            streams=streams,
            transmitters=transmitters,
            serving=serving,
            subcarriers=subcarriers,
            shared_power=shared_power,
            extras=extras_of(chosen),
            check=check,
        )
        simulations = start.shape[:-1].numel()
        kind: type = type(self)
        context = Context(
            feasible=FeasibleSet(parameters, start, backend),
            streams=Streams(int(seed), int(first_simulation), simulations, start.dtype, start.device, backend),
            objective=chosen,
            downlink=downlink,
            arguments={
                "power": power,
                "noise": noise,
                "weights": weights,
                "objective": objective,
                "subcarriers": subcarriers,
            },
            like=start.new_empty(0) if isinstance(theta, Tensor) else None,
            check=check,
            aligns=bool(align_phase),
            network=network_for_new(kind),
            defaults=defaults_for_new(),
            fixed_options=keywords_of(kind) - {"theta"} if is_ours(kind) else (),
        )
        self.context = context
        """What it works with besides its state."""
        self.steps: StepNumber = 0
        self.theta = self.project(start)
        for name in context.objective.scheduler_state:
            add_state(self, {name: start.new_empty((*start.shape[:-1], 0))})
        if align_phase:
            add_state(self, {"mean_channel": no_mean_channel(start)})

    def __setattr__(self, name: str, value: Any) -> None:
        context = vars(self).get("context")
        if context is not None and name == "context":
            raise AttributeError("context is Method's own; give your attribute another name")
        if context is None or name not in context.fixed_options:
            super().__setattr__(name, value)
        elif name in LinkBudget._fields:
            context.arguments[name] = value
        else:
            raise AttributeError(
                f"{name} cannot change once an optimiser is built; build another, and give it this one's "
                "state_dict() with load_state_dict()"
            )

    @property
    def theta(self) -> Tensor:
        """The current setting, `[..., S]`. What is assigned takes the start's precision and device."""
        return vars(self)["theta"]

    @theta.setter
    def theta(self, value: Array) -> None:
        theta = as_real("theta", value)
        old = vars(self).get("theta")
        if old is not None:
            if theta.shape != old.shape:
                raise InputError(f"theta must keep its shape {list(old.shape)}; got {list(theta.shape)}")
            theta = theta.to(old.device, old.dtype)
        vars(self)["theta"] = theta

    def ask(self) -> Array:
        """Return the settings `[P, ..., S]` to measure. The first is in service. Asking twice gives the same."""
        context = self.context
        if context.check:
            require_finite("theta", self.theta)
        with without_autocast(self.theta.device):
            settings = self.settings()
        context.asked = settings.shape[0]
        return like(context.like, settings)

    def tell(self, channels: Array) -> Solution:
        """Take the effective channels `[P, ..., rows, columns]`, learn, and return the precoding for the first."""
        context = self.context
        if not context.asked:
            raise InputError("call ask() before each tell()")
        is_first = context.check and not self.steps
        h = as_channels(channels, context.asked, self.theta, context.arguments["subcarriers"], context.check, is_first)
        before = {name: getattr(self, name) for name in state_names(self)} if context.check else {}
        try:
            with without_autocast(h.device):
                precoding = _solve_and_update(self, h)
            if context.check and not is_finite(self.theta):
                raise InputError(
                    "this step would make theta NaN or infinite, and was undone; check the units of the channels, "
                    "power and noise, and the step size"
                )
        except InputError:
            set_state(self, before)
            raise
        self.steps += 1
        context.asked = 0
        if context.check and not context.has_warned and int(self.steps).bit_count() == 1:  # at steps 1, 2, 4, ...
            warning = self.diagnosis()
            if warning:
                context.has_warned = True
                warnings.warn(warning, stacklevel=2)
        return precoding.solution(context.like)

    def result(self) -> Array:
        """Return the learned setting `[..., S]`."""
        return as_result(self, self.theta)

    def settings(self) -> Tensor:
        """Return the settings of step `self.steps`, `[P, ..., S]`. By default that is θ alone."""
        return in_service(self)[None]

    def update(self, channels: Tensor, d: Tensor) -> None:
        """Learn from the channels at `settings`, and from the D matrix at the first of them.

        With subcarriers, both have all their rows one after the other.
        """

    def values(self, channels: Array) -> Array:
        """Return the objective's value `[P, ...]` at each of the `channels`, which are shaped as `update` gets them.

        Each channel gets its own precoder. For a fair objective, it is the sum rate at this step's weights. For
        `min_power`, it is minus the power in dBm.
        """
        context = self.context
        h = as_complex("channels", channels).to(self.theta.device, self.theta.dtype.to_complex())
        subcarriers = context.downlink.subcarriers
        if subcarriers > 1 and h.ndim <= self.theta.ndim + 2:
            h = h.unflatten(-2, (subcarriers, -1))
        return like(channels, value_of(context.objective, h, _current_downlink(self, h)))

    def exact_gradient(self, d: Tensor | None = None) -> Tensor:
        """Return ∂F/∂θ `[..., S]` on this step's realization. It needs the channel model, so only a simulation has it.

        Args:
            d: The D that `update` got, if the first setting is θ and `align_phase` is off. That saves a solve, but
                has the estimation errors.
        """
        network = network_of(self)
        context = self.context
        if context.links is None:
            raise InputError("exact_gradient() needs a step's realization; call it in settings() or update()")
        network.require_differentiable(f"{type(self).__name__}.exact_gradient()")
        c = network.coefficients(in_service(self))
        if d is None:
            h = network.effective(context.links, c[None])[0]
            d = context.objective.solve(h, _current_downlink(self, h)).d
        elif context.downlink.subcarriers > 1:
            d = d.unflatten(-2, (context.downlink.subcarriers, -1))
        return network.element.gradient_in_theta(self.theta, network.gradient(context.links, c, d))

    def project(self, theta: Tensor) -> Tensor:
        """Return Π(θ): wrap periodic parameters, clip the others, and move discrete ones to their nearest level."""
        return self.context.feasible.project(theta)

    def normal(self, count: int = 1) -> Tensor:
        """Return this step's N(0, 1) numbers, `[count, ..., S]`. They do not depend on how a study is split."""
        require_count("count", count)
        context = self.context
        if context.directions_step is not self.steps:
            context.directions = {}
            context.directions_step = self.steps
        if count not in context.directions:
            *batch, size = self.theta.shape
            numbers = context.streams.normal(Purpose.DIRECTION, step_of(self), int(count) * size)
            context.directions[count] = numbers.reshape(*batch, int(count), size).movedim(-2, 0)
        return context.directions[count].clone()

    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors and integers only, so that `torch.load(..., weights_only=True)` reads it."""
        streams = self.context.streams
        header = {"format": STATE_FORMAT, "steps": int(self.steps), "seed": streams.seed, "first": streams.first}
        return header | {name: tensor.clone() for name, tensor in state_of(self).items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue exactly where `state_dict` was taken. Build the method with the same options first."""
        if state.get("format") != STATE_FORMAT:
            raise InputError(
                f"this release reads state format {STATE_FORMAT}, not {state.get('format')}; upgrade zosga-torch"
            )
        own = state_of(self)
        expected = {"format", "steps", "seed", "first", *own}
        if set(state) != expected:
            raise InputError(
                f"the state holds {sorted(state)}, not {sorted(expected)}; use the same method and options"
            )
        if as_tensor("theta", state["theta"]).shape != self.theta.shape:
            raise InputError(f"the state's theta is {list(state['theta'].shape)}, but ours is {list(self.theta.shape)}")
        set_state(self, {name: copy_like(old, state[name]) for name, old in own.items()})
        context = self.context
        context.streams = replace(context.streams, seed=int(state["seed"]), first=int(state["first"]))
        context.directions = {}
        context.asked = 0
        self.steps = int(state["steps"])

    def check_network(self, network: Network) -> None:
        """Optional: raise `ValueError` before a run if its network lacks what the method rests on."""

    def diagnosis(self) -> str | None:
        """Optional: return a warning, if the steps so far show that the method does not suit these channels."""
        return None


def _solve_and_update(method: Method, h: Tensor) -> Precoding:
    """Precode for the first of the channels `[P, ...]`, which gives D, and let the method learn from them all."""
    context = method.context
    objective = context.objective
    downlink = context.downlink_for(h[0])
    schedule = _schedule(method, h[0])
    step_downlink = objective.scheduled(downlink, schedule)
    precoding = objective.solve(h[0], step_downlink)
    if schedule or objective.has_own_utility:
        precoding = precoding._replace(sum_rate=downlink.weighted_sum(precoding.rates))
    if schedule:
        set_state(method, objective.observe(downlink, schedule, step_of(method), precoding.rates))

    # All subcarriers' rows come one after the other.
    h = h.flatten(method.theta.ndim, -2)
    d = precoding.d.flatten(method.theta.ndim - 1, -2)
    if context.check and context.phase_watch:
        context.phase_watch.observe(h)
    if context.aligns:
        mean_channel, h, d = aligned(vars(method)["mean_channel"], h, d, step_of(method))
        set_state(method, {"mean_channel": mean_channel})
    context.step_downlink = step_downlink
    try:
        method.update(h, d)
    finally:
        context.step_downlink = None
    return precoding


def state_names(method: Method) -> list[str]:
    """Return the names in a method's `state`, and those that it needs even if a subclass leaves them out."""
    if isinstance(method.state, str):
        raise InputError(f'{type(method).__name__}.state must be a tuple of names, such as ("{method.state}",)')
    return list(dict.fromkeys([*method.state, *method.context.required_state]))


def state_of(method: Method) -> State:
    """Return the tensors that a method needs to continue."""
    state = {}
    for name in state_names(method):
        tensor = getattr(method, name, None)
        if not isinstance(tensor, Tensor):
            raise InputError(
                f"{type(method).__name__}.state lists {name}, which must be a tensor with theta's batch axes in front; "
                "set it in __init__, and for a count of the steps use self.steps"
            )
        state[name] = tensor
    return state


def set_state(method: Method, state: State) -> None:
    for name, tensor in state.items():
        setattr(method, name, tensor)


def add_state(method: Method, state: State) -> None:
    """Give a new method more tensors in its state."""
    set_state(method, state)
    method.state = tuple(dict.fromkeys([*method.state, *state]))
    method.context.required_state += tuple(state)


def remove_state(method: Method, names: Collection[str]) -> None:
    context = method.context
    method.state = tuple(name for name in method.state if name not in names)
    context.required_state = tuple(name for name in context.required_state if name not in names)


def step_of(method: Method) -> StepNumber:
    return method.steps if isinstance(method.steps, SymbolicStep) else int(method.steps)


def in_service(method: Method) -> Tensor:
    """Return the setting that θ stands for. On a discrete surface, a gradient method's θ lies between the levels."""
    return snap(method.context.feasible.parameters, method.theta)


def within_range(method: Method, theta: Tensor) -> Tensor:
    """Return Π(θ) for a gradient method, which keeps θ continuous, as its small steps would round away."""
    feasible = method.context.feasible
    return feasible.wrap_or_clip(theta) if feasible.is_discrete else method.project(theta)


def as_result(method: Method, theta: Tensor) -> Array:
    """Return a copy of a setting, at its nearest levels and in the caller's kind of array."""
    context = method.context
    return like(context.like, snap(context.feasible.parameters, theta).clone())


def log_step(method: Method, step_size: Any, gradient: Tensor | None) -> None:
    """Note a step for TensorBoard. In our classes, `step_size` is also an option that cannot be assigned."""
    vars(method).update(step_size=step_size, gradient=gradient)


def _schedule(method: Method, h: Tensor) -> State:
    context = method.context
    return context.schedule_for(h, {name: getattr(method, name) for name in context.objective.scheduler_state})


def _current_downlink(method: Method, h: Tensor) -> Downlink:
    """Return the downlink at this step's weights. `h` may have more axes in front than θ's batch."""
    context = method.context
    if context.step_downlink is not None:
        return context.step_downlink
    extra_axes = len(context.downlink.batch_of(h)) - (method.theta.ndim - 1)
    one = h[(0,) * extra_axes]
    return context.objective.scheduled(context.downlink_for(one), _schedule(method, one))
