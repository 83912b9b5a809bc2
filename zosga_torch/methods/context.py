"""What a method works with besides its own state: the feasible set, the random numbers, and the objective."""

import contextlib
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from zosga_torch.arrays import Array, State
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import WIDE_SMOOTHING
from zosga_torch.methods.measurements import PhaseWatch
from zosga_torch.objectives.checking import check_objective, require_no_wmmse_settings
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.network import Network


class Defaults(NamedTuple):
    """What an argument of None follows. A run knows its channels, and a testbed's are taken for estimates."""

    wide_smoothing: float | None = WIDE_SMOOTHING
    """The μ at which a probe stands out of errors and ageing. It is None where probes are exact."""
    probe_narrowing: float = 1.0
    """That of the element model."""
    adaptive_fit: bool = True
    precodes_for_links: bool = True
    """Whether W is found for the H of the links that a method knows, and not for a noisy measurement of it."""


@dataclass(kw_only=True)
class Context:
    """`Method.context`. It lies in one attribute, so that a subclass may use any other name."""

    feasible: FeasibleSet
    streams: Streams
    objective: Objective
    downlink: Downlink
    arguments: dict[str, Any]
    """`power`, `noise`, `weights`, `objective` and `subcarriers`, as the caller gave them."""
    like: Array
    """The kind of array to return: an empty tensor, or None if the caller has NumPy arrays."""
    check: bool
    """Whether the caller's values are checked, which makes a GPU wait."""
    aligns: bool
    """The argument `align_phase`."""
    network: Network | None
    """In a simulation. Only a method that knows the model looks into it."""
    defaults: Defaults
    links: Any = None
    """In a simulation, this step's realization."""
    step_downlink: Downlink | None = None
    """During `update`, the downlink with this step's power, noise and weights."""
    required_state: tuple[str, ...] = ("theta",)
    """What belongs to the state, whatever a subclass lists."""
    fixed_options: Collection[str] = ()
    """In our own classes, the arguments that cannot be assigned."""
    phase_watch: PhaseWatch | None = None
    asked: int = 0
    """The number of settings that wait for their channels."""
    directions: dict[int, Tensor] = field(default_factory=dict)
    """The results of `normal` at `directions_step`, by their count."""
    directions_step: Any = None
    has_checked_objective: bool = False
    has_warned: bool = False

    def downlink_for(self, h: Tensor) -> Downlink:
        """Return the downlink with the present power, noise and weights. The caller may change them, in place too."""
        given = self.arguments
        budget = LinkBudget.of(given["power"], given["noise"], given["weights"], h.device).detach()
        downlink = self.downlink._replace(budget=budget)
        if self.check:
            budget.check()
        if downlink.batch_with(h) != h.shape[:-2]:
            batch = list(downlink.batch_of(h))
            raise InputError(f"power, noise, weights, serving and init must add no batch axes to theta's {batch}")
        if self.check and not self.has_checked_objective:
            require_no_wmmse_settings(self.objective, downlink)
            check_objective(self.objective, h, downlink, is_noisy=False)
            self.has_checked_objective = True
        return downlink

    def schedule_for(self, h: Tensor, state: State) -> State:
        """Return a scheduler's state `[..., K]`. It is empty until the first channels show how many users there are."""
        shape = (*self.downlink.batch_of(h), self.downlink.users(h.shape[-2]))
        if any(x.numel() and x.shape != shape for x in state.values()):
            raise InputError(
                "a fair objective follows each user's mean rate, so the number of users must stay the same"
            )
        return {name: x if x.numel() else x.new_zeros(shape) for name, x in state.items()}


def network_of(method: Any) -> Network:
    """Return the network of a method that knows the model."""
    network = method.context.network
    if network is None:
        raise InputError(
            f"{type(method).__name__} uses the channel model, which only simulate() has; on a testbed, learn from the "
            "channels and D"
        )
    return network


_being_built: ContextVar[tuple[type, Network, Defaults] | None] = ContextVar("being_built", default=None)


@contextlib.contextmanager
def building_for(kind: type, network: Network, defaults: Defaults) -> Iterator[None]:
    """Give the network to the method of this class that is built within. A user's constructor takes no such keyword."""
    token = _being_built.set((kind, network, defaults))
    try:
        yield
    finally:
        _being_built.reset(token)


def network_for_new(kind: type) -> Network | None:
    """Return the network that a run is building a method of this class for."""
    being_built = _being_built.get()
    return being_built[1] if being_built and being_built[0] is kind else None


def defaults_for_new() -> Defaults:
    """Return the run's, also for an optimiser that a user's method holds within itself."""
    being_built = _being_built.get()
    return being_built[2] if being_built else Defaults()
