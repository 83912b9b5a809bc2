"""Builds the method that a run's settings name."""

from typing import Any

from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.methods.context import Defaults, building_for
from zosga_torch.methods.method import Method
from zosga_torch.methods.zosga import ZoSGA
from zosga_torch.objectives.choice import DEFAULT
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.plugins import OLD_DEFAULTS, Tree, build, require_hooks_fit, users_class
from zosga_torch.scenario.keys import stored_form
from zosga_torch.scenario.settings import RunSettings
from zosga_torch.simulation.csi import Csi
from zosga_torch.surface.network import Network

METHOD_HOOKS = ("check_network", "diagnosis")


def _without(settings: Tree, name: str) -> Tree:
    return {key: value for key, value in settings.items() if key != name}


def _problem(objective: Any, downlink: Downlink) -> Tree:
    """Return `Method`'s arguments for a problem. Each is None at its default, where a user's class need not take it."""
    return {
        "objective": None if objective in (None, DEFAULT, {"name": DEFAULT}) else objective,
        "user_antennas": downlink.user_antennas if downlink.user_antennas > 1 else None,
        "streams": downlink.streams or None,
        "transmitters": downlink.transmitters or None,
        "serving": downlink.serving,
        "subcarriers": downlink.subcarriers if downlink.subcarriers > 1 else None,
        "shared_power": downlink.moves_power or None,
    }


def _require_same_problem(method: Method, wanted: Tree) -> None:
    context = method.context
    for key, value in _problem(context.arguments["objective"], context.downlink).items():
        other = wanted[key]
        are_tensors = isinstance(value, Tensor) and isinstance(other, Tensor)
        if value.shape != other.shape if are_tensors else stored_form(value) != stored_form(other):
            raise InputError(
                f"{type(method).__name__} precodes with another {key} than the run scores by. Hand all keywords that "
                f"your class does not know on to Method.__init__, and set {key} for the run or its scenario, not for "
                "the method"
            )


def _as_it_began(kind: type, options: Tree, wide_smoothing: float | None) -> tuple[Tree, Defaults]:
    """Return the options and the defaults that release 0.4 gave the class of a stored run."""
    if options.get("smoothing") is None and (kind is ZoSGA or "smoothing" in options):
        is_wide = wide_smoothing is not None and issubclass(kind, ZoSGA)
        options = options | {"smoothing": wide_smoothing} if is_wide else _without(options, "smoothing")
    return options, Defaults(wide_smoothing=None, adaptive_fit=False)


def build_method(
    settings: RunSettings,
    network: Network,
    objective: Objective,
    downlink: Downlink,
    power: Any,
    first_simulation: int,
    csi: Csi,
) -> Method:
    """Build the method for one batch of simulations, with the arguments that a caller on a testbed would give."""
    options = _without(settings.method, "tune")
    is_named = "_target_" not in options
    if is_named:
        kind = METHODS[options["name"]].load()  # by default AdaptiveZoSGA
    else:
        kind = users_class("method", options["_target_"], Method)
        if "_instance_" in options:
            raise InputError("method takes a class and not an instance, as a run builds one for each chunk")
    defaults = Defaults(csi.wide_smoothing, network.element.probe_narrowing, precodes_for_links=csi.error_db is None)
    if options.get(OLD_DEFAULTS):
        options, defaults = _as_it_began(kind, options, csi.wide_smoothing)

    problem = _problem(objective if is_named else settings.objective, downlink)
    common = {key: value for key, value in problem.items() if value is not None}
    with building_for(kind, network, defaults):
        method = build(
            "method",
            kind,
            options,
            network.tuned_start,
            downlink.budget.power if downlink.transmitters else power,
            downlink.budget.noise,
            weights=downlink.budget.weights,
            parameters=network.element.parameters,
            wmmse=_without(vars(downlink.options), "seed"),
            seed=settings.seed,
            first_simulation=first_simulation,
            backend=downlink.backend,
            check=False,
            **common,
        )
    if not is_named:
        require_hooks_fit(method, Method, METHOD_HOOKS)
        _require_same_problem(method, problem)
    return method
