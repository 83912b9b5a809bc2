"""Response fit: estimate every element's response from a few probes. This method is ours, and not the paper's.

surface_fit.py has one step of it. Two bounces are the same at c and at −c, so its probes would cancel them. But H is
linear in one surface while the others stay in service. Each surface then has a fit of its own, for one round at a time.
"""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, State
from zosga_torch.channel.realization import spans_of
from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import ResponseFitOptions
from zosga_torch.methods.measurements import PhaseWatch
from zosga_torch.methods.method import Method, add_state, remove_state, set_state, step_of
from zosga_torch.methods.surface_fit import Projection, SurfaceFit
from zosga_torch.replay.steps import StepNumber, derived
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.network import Network
from zosga_torch.tracking import has_values

# Of the element's best gain: a perfect fit that gets less is refused, or warned of.
LEAST_SHARE = 0.5
GOOD_SHARE = 0.75
CHECKED_PHASES = 48
BOUNCING_RECENCY = 2
"""With two bounces, a surface's responses change as the others learn, so its later rounds count more."""
MAGNITUDES = (
    "these channels are magnitudes without a phase, on which ResponseFit needs a strong direct path, and else ends far "
    "from the best setting; for received powers, use PowerFit"
)


def _are_magnitudes(channels: Tensor) -> bool:
    return has_values(channels) and not channels.imag.any() and bool((channels.real >= 0).all() & channels.real.any())


class ResponseFit(Method):
    """An ask/tell optimiser that needs far fewer probes than ZoSGA, has nothing to tune, and drives discrete surfaces.

    It assumes more: that θ is each element's phase, and that the surface reflects once. `ask` gives θ and two
    opposite patterns of two states. So the first `Parameter` must be periodic, with its range as one turn of phase,
    or have two levels. Any other kind of parameter stays at its start.

    Args:
        memory: Follow a channel whose statistics change, by forgetting what is older than about this many steps.
            It should be at least twice the number of elements.
        adaptive: `False` is the plain fit, which needs about twice the probes, and users who stand still. By default
            the fit is adaptive, unless `load_state_dict` brings a plain one's state.

    The other arguments are those of `Method`.

    >>> import numpy as np
    >>> from zosga_torch import Parameter
    >>> optimiser = ResponseFit(np.zeros(4), power=1.0, parameters=[Parameter(levels=2)])
    >>> for _ in range(8):  # a direct path and four reflected ones, of which two arrive inverted
    ...     channels = 1 + np.exp(1j * optimiser.ask()) @ [0.1, -0.1, -0.1, 0.1]
    ...     solution = optimiser.tell(channels[:, None, None])
    >>> np.cos(optimiser.result())
    array([ 1., -1., -1.,  1.])
    """

    traceable = True

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        memory: int | None = ResponseFitOptions.memory,
        adaptive: bool | None = None,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        context = self.context
        context.phase_watch = PhaseWatch(context.aligns)
        feasible = context.feasible
        network = context.network
        sizes = [feasible.elements]
        self._takes_turns = network is not None and network.traits.bounces and network.width == 1
        if network is not None and self._takes_turns:
            sizes = network.tuned_sizes
        recency = BOUNCING_RECENCY if len(sizes) > 1 else 1
        options: Any = {"memory": memory, "aligns": context.aligns, "recency": recency}
        self._new_fit: Any = functools.partial(SurfaceFit, feasible.parameters[0], **options)
        self._follows_state = adaptive is None

        # Each surface's places in θ, and its own feasible set.
        places = torch.arange(self.theta.shape[-1], device=self.theta.device).view(-1, feasible.elements)
        self._surface_places = [places[:, span.start : span.stop].flatten() for span in spans_of(sizes)]
        self._feasible_sets = [
            FeasibleSet(feasible.parameters, self.theta[..., : len(own)], feasible.backend)
            for own in self._surface_places
        ]
        self._fit_state_names: list[dict[str, str]] = []
        self._begin_fits(context.defaults.adaptive_fit if adaptive is None else bool(adaptive), sizes)

    def _begin_fits(self, adaptive: bool, sizes: list[int]) -> None:
        remove_state(self, [name for names in self._fit_state_names for name in names.values()])
        self._is_adaptive = adaptive
        self._surface_fits = [self._new_fit(size, adaptive=adaptive) for size in sizes]
        self._fit_state_names = []
        for surface, fit in enumerate(self._surface_fits):
            first_state = fit.estimator.first_state(self.theta[..., 0])
            prefix = f"{surface}." if self._takes_turns else ""
            self._fit_state_names.append({name: prefix + name for name in first_state})
            add_state(self, {prefix + name: tensor for name, tensor in first_state.items()})

    def settings(self) -> Tensor:
        surface, step = self._whose_turn()
        own = self._surface_fits[surface].settings(
            self._surface_theta(surface), self.context.streams, step, self._projection_of(surface)
        )
        return self._with_others(surface, own)

    def update(self, channels: Tensor, d: Tensor) -> None:
        streams = self.context.streams
        if self.context.network is None and self.steps == 0 and _are_magnitudes(channels):
            warnings.warn(MAGNITUDES, RuntimeWarning, stacklevel=2)
        for surface, fit in enumerate(self._surface_fits):
            self._keep_fit_state(surface, fit.sized_for(self._fit_state(surface), d, streams))
        surface, step = self._whose_turn()
        fit = self._surface_fits[surface]
        state, turns = fit.update(self._fit_state(surface), channels, d, streams, step)
        self._keep_fit_state(surface, state)
        own = fit.with_turns(self._surface_theta(surface), turns, self._projection_of(surface))
        self.theta = self._with_others(surface, own)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        is_plain = any(name.endswith("covariance_noise") for name in state)
        fits_theta = np.shape(state.get("theta", ())) == self.theta.shape  # or it is refused, and nothing may be lost
        if self._follows_state and is_plain == self._is_adaptive and fits_theta:
            self._begin_fits(not is_plain, [fit.elements for fit in self._surface_fits])
        super().load_state_dict(state)

    def diagnosis(self) -> str | None:
        if self._takes_turns:
            return None
        fit = self._surface_fits[0]
        return fit.estimator.diagnosis(self._fit_state(0), fit.averaging(self.context.streams), int(self.steps))

    def check_network(self, network: Network) -> None:
        if network.width > 1:
            raise InputError(
                "response_fit sets one phase for each element, and this surface has more to set; use zosga_adaptive"
            )
        share = _share_of_best_gain(network, self.context.feasible)
        fault = (
            "response_fit takes θ for the phase, as in c = exp(jθ), and with this element that gets "
            f"{max(share, 0):.0%} of what the element can give; use zosga_adaptive, which needs no such model"
        )
        if share < LEAST_SHARE:
            raise InputError(fault)
        if share < GOOD_SHARE:
            warnings.warn(fault, stacklevel=2)
        if not (network.traits.is_linear or self._takes_turns):
            raise InputError(
                "response_fit needs an effective channel that is linear in c, and this scenario's is not; use "
                "zosga_adaptive"
            )

    def _whose_turn(self) -> tuple[int, StepNumber]:
        """Return the surface that this step probes, and how many steps that surface has had."""
        step = step_of(self)
        if len(self._surface_fits) == 1:
            return 0, step
        rounds = spans_of(fit.averaging(self.context.streams).order for fit in self._surface_fits)
        cycle = rounds[-1].stop
        surface = next(i for i, span in enumerate(rounds) if step % cycle < span.stop)
        own = rounds[surface]
        return surface, derived(step, lambda t: t // cycle * len(own) + t % cycle - own.start)

    def _fit_state(self, surface: int) -> State:
        return {name: getattr(self, attribute) for name, attribute in self._fit_state_names[surface].items()}

    def _keep_fit_state(self, surface: int, state: State) -> None:
        set_state(self, {attribute: state[name] for name, attribute in self._fit_state_names[surface].items()})

    def _projection_of(self, surface: int) -> Projection:
        return self.project if len(self._surface_fits) == 1 else self._feasible_sets[surface].project

    def _surface_theta(self, surface: int) -> Tensor:
        return (
            self.theta if len(self._surface_fits) == 1 else self.theta.index_select(-1, self._surface_places[surface])
        )

    def _with_others(self, surface: int, own: Tensor) -> Tensor:
        """Return settings of all surfaces, from those of one. The others stay as they are."""
        if len(self._surface_fits) == 1:
            return own
        return self.theta.expand(*own.shape[:-1], -1).index_copy(-1, self._surface_places[surface], own)


def _share_of_best_gain(network: Network, feasible: FeasibleSet) -> float:
    """Return the share of the element's best gain that a perfect fit gets, over all phases that may be wanted."""
    fit = SurfaceFit(feasible.parameters[0], feasible.elements, memory=None, adaptive=False, aligns=False, recency=1)
    turns = (torch.arange(CHECKED_PHASES, device="cpu").to(network.start) + 0.25) / CHECKED_PHASES
    theta = network.tuned_start[:1].expand(CHECKED_PHASES, -1)

    def coefficients_at(phases: Tensor) -> Tensor:
        settings = fit.with_turns(theta, phases[:, None].expand(-1, feasible.elements), feasible.project)
        whole = [network.whole_setting(setting.expand(len(network.start), -1))[:1] for setting in settings]
        return network.of_tuned(network.coefficients(torch.stack(whole)))[:, 0]

    seen_by_probes = (coefficients_at(0 * turns) - coefficients_at(0 * turns + fit.far_turns))[0].sgn()
    wanted = torch.exp(2j * math.pi * turns)[:, None] * seen_by_probes
    best = (wanted.conj()[:, None] * coefficients_at(turns)).real.amax(1).mean()
    reached = (wanted.conj() * coefficients_at(turns + (fit.far_turns - 0.5) / 2)).real.mean()
    return float((reached / best).nan_to_num(0))
