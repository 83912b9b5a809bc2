"""Builds the channel model, the element model and the method that the settings name, whether ours or the user's."""

import inspect
import pkgutil
from collections.abc import Collection, Mapping
from typing import Any

from zosga_torch.channel.custom import ChannelModel
from zosga_torch.checks import InputError
from zosga_torch.methods.adaptive import AdaptiveZoSGA
from zosga_torch.methods.bounds import Instantaneous, NoIrs
from zosga_torch.methods.method import Method, RandomSurface
from zosga_torch.methods.model_based import FirstOrder, Model, ModelBasedMethod, TtsSsco
from zosga_torch.methods.options import WIDE_SMOOTHING
from zosga_torch.methods.response_fit import ResponseFit
from zosga_torch.methods.zosga import ZoSGA
from zosga_torch.settings.keys import LIVE_PREFIX, Tree, stored_form
from zosga_torch.settings.parsing import SCENARIO_KEYS
from zosga_torch.surface.elements import AdjustableAmplitude, DiscretePhases, ElementModel, UnitAmplitude
from zosga_torch.surface.varactor import Varactor

ELEMENT_CLASSES: dict[str, type[ElementModel]] = {
    "unit": UnitAmplitude,
    "adjustable": AdjustableAmplitude,
    "varactor": Varactor,
    "discrete": DiscretePhases,
}
METHOD_CLASSES: dict[str, type[Method]] = {
    "zosga": ZoSGA,
    "zosga_adaptive": AdaptiveZoSGA,
    "tts_ssco": TtsSsco,
    "first_order": FirstOrder,
    "random": RandomSurface,
    "response_fit": ResponseFit,
    "no_irs": NoIrs,
    "instantaneous": Instantaneous,
}


def _find_class(group: str, settings: Tree, ours: Mapping[str, type], base: type) -> Any:
    if "_target_" not in settings:
        return ours[settings["name"]]
    if lost := [key for key, value in settings.items() if LIVE_PREFIX in repr(value) and stored_form(value) == value]:
        raise InputError(
            f"{group}.{lost[0]} was an object in Python, which a run does not store; give the same {group} again, as "
            f"in simulate({group}=..., resume=FOLDER)"
        )
    found, name = settings["_target_"], stored_form(settings["_target_"])
    try:
        found = found if isinstance(found, type) else pkgutil.resolve_name(str(found))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{group}._target_={name} cannot be imported ({error}); install its package, put it on PYTHONPATH, or "
            "give the class itself to simulate()"
        ) from None
    # A stored config may come from someone else, so it must not get to call just anything.
    if not (isinstance(found, type) and issubclass(found, base)) or inspect.isabstract(found):
        raise InputError(f"{group}._target_={name} must be a complete subclass of zosga_torch.{base.__name__}")
    return found


def _build(group: str, make: type, settings: Tree, reserved: Collection[str], *arguments: Any, **given: Any) -> Any:
    options = {key: value for key, value in settings.items() if key not in ("name", "_target_", *reserved)}
    if "_instance_" in options:
        if group == "method":
            raise InputError("method takes a class and not an instance, as a run builds one for each chunk")
        if others := sorted(options.keys() - {"_instance_"}):
            raise InputError(f"{group}.{others[0]} cannot change an object that is already built; give its class")
        return options["_instance_"]
    try:
        return make(*arguments, **given, **options)
    except InputError as error:
        names_an_option = str(error).split()[0] in options
        raise InputError(f"{group}{'.' if names_an_option else ': '}{error}") from None
    except TypeError as error:
        if "_target_" not in settings or "argument" not in str(error):
            raise
        raise InputError(f"{group}._target_={stored_form(make)} does not take its settings: {error}") from None


def build_channel_model(settings: Tree) -> ChannelModel:
    return _build("scenario", _find_class("scenario", settings, {}, ChannelModel), settings, SCENARIO_KEYS)


def build_element(settings: Tree) -> ElementModel:
    return _build("amplitude", _find_class("amplitude", settings, ELEMENT_CLASSES, ElementModel), settings, ["tune"])


def build_method(settings: Tree, model: Model, is_noisy: bool, *arguments: Any, **common: Any) -> Method:
    make = _find_class("method", settings, METHOD_CLASSES, Method)
    if issubclass(make, ModelBasedMethod):
        common["model"] = model
    if settings.get("smoothing", None if make is ZoSGA else 0) is None:
        settings = {key: value for key, value in settings.items() if key != "smoothing"}
        if is_noisy and issubclass(make, ZoSGA):
            settings["smoothing"] = WIDE_SMOOTHING
    return _build("method", make, settings, ["tune"], *arguments, **common)
