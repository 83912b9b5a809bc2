"""Settings and rates in the words of a figure."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zosga_torch.checks import MOST_DECIBELS
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.objectives.catalogue import SUM_RATE
from zosga_torch.report.runs import Runs
from zosga_torch.scenario.keys import comparable
from zosga_torch.scenario.settings import CHOICES, GROUPS
from zosga_torch.simulation.output import RunOutput, in_a_sentence

MOST_VALUE_LENGTH = 40
UNITS = {"dbm": "dBm", "db": "dB", "m": "m", "ghz": "GHz", "mhz": "MHz", "ns": "ns", "ms": "ms", "mps": "m/s"}
QUANTITIES = {
    "scenario.power_dbm": "transmit power",
    "scenario.noise_dbm": "noise power",
    "scenario.rician_db": "Rician factor of the IRS links",
    "scenario.user_drop.centre_m": "users' centre",
    "scenario.user_drop.radius_m": "users' radius",
    "scenario.user_drop.count": "users",
    "estimation_error_db": "channel estimation error",
    "method.directions": "probe directions",
    "method.tune": "tuning",
    "scenario.user_antennas": "antennas per user",
    "scenario.streams": "streams per user",
    "scenario.antennas": "AP antennas",
    "scenario.delay_spread_ns": "rms delay spread",
    "surface.bits": "phase resolution in bits",
    "surface.group": "elements per group",
    "surface.gain_db": "amplifier gain",
    "surface.noise_dbm": "amplifier noise",
    "surface.budget_dbm": "amplifier budget",
    "objective.sinr_db": "SINR target",
    "objective.max_power_dbm": "power limit",
    "scenario.coherence_symbols": "symbols per coherence block",
}
COUNTED = (
    "steps|simulations|draws|antennas|count|streams|symbols|subcarriers|directions|iterations|samples|rounds|restarts"
)
"""The ends of the keys whose number comes before their name, as in "4 AP antennas"."""
WORDS = {
    "irs.irs": "IRS–IRS",
    "ap.irs": "AP–IRS",
    "irs.user": "IRS–user",
    "ap.user": "direct link",
    r"ap(\d*)": r"AP \1",
    r"irs(\d*)": r"IRS \1",
    "wmmse": "WMMSE",
    "rician": "Rician factor",
    "exponent": "path-loss exponent",
}
PHRASES: dict[tuple[str, Any], str] = {
    ("scenario.name", "one_irs"): "one IRS",
    ("scenario.name", "two_irs"): "two IRSs",
    ("scenario.name", "line_of_sight"): "line of sight",
    ("scenario.name", "single_user"): "single user",
    ("scenario.name", "two_aps"): "two access points",
    ("scenario.shared_budget", True): "one shared budget",
    ("scenario.shared_budget", False): "a budget for each access point",
    ("scenario.serving", "all"): "cooperating access points",
    ("scenario.serving", "nearest"): "served by the nearest access point",
    **{
        (f"{group}.name", name): entry.look.label
        for group, choices in CHOICES.items()
        for name, entry in choices.items()
    },
    ("scenario.shared_power", True): "power shared across subcarriers",
    ("scenario.shared_power", False): "equal power per subcarrier",
    ("scenario.irs_irs.blocked", True): "",
    ("scenario.irs_irs.blocked", False): "double reflection",
    ("scenario.user_sides", "front"): "users in front",
    ("scenario.user_sides", "back"): "users behind",
    ("method.adaptive", True): "adaptive",
    ("method.adaptive", False): "plain",
    ("estimation_error_db", None): "perfect CSI",
    ("scenario.pilot_power_dbm", None): "no estimation errors",
    ("scenario.ap_user.blocked", True): "no direct link",
    ("scenario.ap_user.blocked", False): "with the direct link",
    ("scenario.fixed_part", "gaussian"): "Gaussian fixed part",
    ("scenario.fixed_part", "steering"): "line-of-sight fixed part",
    ("precision", "single"): "single precision",
    ("precision", "double"): "double precision",
}
UNIT_BESIDE = {("star", "connected", "active"): "passive diagonal IRS", ("discrete",): "continuous phases"}
"""The label of `surface=unit`, by the kinds of surface that it is compared with."""


def is_shape(key: str) -> bool:
    return key == "scenario.irs_shape" or bool(re.fullmatch(r"scenario\.surfaces\..*\.shape", key))


def is_infinite_factor(key: str, value: Any) -> bool:
    """Tell whether a setting is a Rician factor of ±∞ dB, which is stored as ±`MOST_DECIBELS`."""
    return key.endswith(".rician_db") and value in (-MOST_DECIBELS, MOST_DECIBELS)


def in_words(name: str) -> str:
    """Spell out a part of a key, such as "AP–IRS Rician factor" for `ap_irs.rician`."""
    name = re.sub(r"[._]", " ", name)
    for short, long in WORDS.items():
        name = re.sub(rf"\b{short}\b", long, name)
    return " ".join(name.split())


def quantity(key: str) -> tuple[str, str]:
    """Return the name and the unit of a key's quantity, such as ("transmit power", "dBm")."""
    name = re.sub(r"^(scenario\.surfaces|scenario\.access_points|scenario|method|objective|surface)\.", "", key)
    stem, _, suffix = name.rpartition("_")
    unit = ""
    if stem and suffix in UNITS:
        name = stem
        unit = UNITS[suffix]
    return QUANTITIES.get(key) or in_words(name), unit


def place_owner(key: str) -> str:
    """Return the name of what stands at the position that a key sets, such as "the AP"."""
    usual = {"scenario.ap_position_m": "the AP", "scenario.user_drop.centre_m": "the users' centre"}
    return usual.get(key) or quantity(key)[0].removesuffix(" position")


def _value(value: Any) -> str:
    """Write a value for a label, with a true minus sign in numbers."""
    if isinstance(value, list):
        return f"({', '.join(map(_value, value))})"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text.replace("-", "−") if type(value) in (int, float) else text


def phrase(key: str, value: Any) -> str:
    """Describe one setting in words, such as "transmit power 5 dBm". It is empty if there is nothing to say."""
    name, unit = quantity(key)
    if not isinstance(value, list | dict) and (key, value) in PHRASES:
        return PHRASES[key, value]
    if value is None:
        return ""
    if is_infinite_factor(key, value):
        links = "IRS links" if key == "scenario.rician_db" else name.removesuffix(" Rician factor")
        return f"{links}: {'pure line of sight' if value > 0 else 'Rayleigh fading'}"
    if key.removesuffix(".name") in GROUPS:
        return value
    if key == "start" and not isinstance(value, int | float):
        return f"start from {Path(value).name}" if Path(str(value)).is_absolute() else "given start"
    if is_shape(key):
        count = f"{max(value)} elements" if min(value) == 1 else f"{value[0]} × {value[1]} elements"
        return count if key == "scenario.irs_shape" else f"{name.removesuffix(' shape')} of {count}"
    if key == "surface.bits":
        return f"{value}-bit phases"
    if key == "surface.group":
        return f"connected in groups of {value}"
    if key == "scenario.user_sides":
        behind = [str(user) for user, side in enumerate(value, 1) if side == "back"]
        if len(behind) in (0, len(value)):
            return f"all users {'behind' if behind else 'in front'}"
        return f"user {behind[0]} behind" if len(behind) == 1 else f"users {', '.join(behind)} behind"
    if key == "scenario.user_positions_m" and len(_value(value)) <= MOST_VALUE_LENGTH:
        users = "users" if len(value) > 1 else "user"
        return f"{users} at {' and '.join(map(_value, value))} m"
    if key.endswith(("position_m", "centre_m")):
        return f"{place_owner(key).removeprefix('the ')} at {_value(value)} m"
    if key == "method.tune":
        return f"{name} {' and '.join(map(in_words, value))}"
    if re.search(f"(^|[._])({COUNTED})$", key) and isinstance(value, int):
        if value == 1:
            name = re.sub("s( per|$)", r"\1", name)  # the singular
        return f"{value:,} {name}"
    text = _value(value)
    if len(text) > MOST_VALUE_LENGTH:
        text = "..." + text[-MOST_VALUE_LENGTH:]
    return f"{name} {text} {unit}".rstrip()


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _contrasting_phrase(key: str, value: Any, among: Runs) -> str:
    """Describe a setting by what sets it apart from the results `among`: for a long list, the entries that differ."""
    others = among.column(key)
    if key == "surface.name" and value == "unit":
        for kinds, words in UNIT_BESIDE.items():
            if any(kind in others for kind in kinds):
                return words
    if not isinstance(value, list) or len(_value(value)) <= MOST_VALUE_LENGTH or key == "start":
        return phrase(key, value)
    same_length = [other for other in others if isinstance(other, list) and len(other) == len(value)]
    differing = [i for i, entry in enumerate(value) if any(other[i] != entry for other in same_length)]
    shown = differing[:3]
    if key == "scenario.user_positions_m":
        return ", ".join(f"user {i + 1} at {_value(value[i])} m" for i in shown) or f"{len(value)} users"
    name, unit = quantity(key)
    if not shown:
        return f"{len(value)} {name}"
    entries = ", ".join(f"no. {i + 1} {_value(value[i])}" for i in shown)
    return f"{name} {entries} {unit}".rstrip()


def _distinct_phrase(key: str, value: Any, among: Runs) -> str:
    """Describe a setting, and number the values that the same words would fit, such as two given starts."""
    text = _contrasting_phrase(key, value, among)
    values = {comparable(other.setting(key)): other.setting(key) for other in among}
    alike = sorted(name for name, other in values.items() if _contrasting_phrase(key, other, among) == text)
    if len(alike) < 2 or comparable(value) not in alike:
        return text
    return f"{text} no. {alike.index(comparable(value)) + 1}"


def describe(result: RunOutput, keys: Sequence[str], among: Runs) -> str:
    """Return a result's label for a legend or a title: its settings of `keys`, as against the results `among`."""
    settings = result.defaults | result.settings
    implied = set()  # by another key's phrase
    if any(key in keys and key in settings for key in ("surface.bits", "surface.group")):
        implied.add("surface.name")
    if "method.name" in keys:
        implied.add("method.adaptive")
    phrases = [(key, _distinct_phrase(key, settings.get(key), among)) for key in keys if key not in implied]
    phrases = [(key, text) for key, text in phrases if text]
    if not phrases:
        return ""
    label = ", ".join(method_label(result) if key == "method.name" else text for key, text in phrases)
    # A name that the user chose keeps its case.
    key, text = phrases[0]
    is_users_name = key.endswith(".name") and text == settings[key] and (key, text) not in PHRASES
    return label if is_users_name else capitalised(label)


def with_units(quantity: str, units: Sequence[str]) -> str:
    """Return an axis's label: the quantity, and then the distinct units, if there are any."""
    distinct = " or ".join(dict.fromkeys(filter(None, units)))
    return f"{quantity} ({distinct})" if distinct else quantity


def with_unit(quantity: str, outputs: Sequence[RunOutput]) -> str:
    """Return the label of an axis of rates."""
    return with_units(quantity, [output.unit for output in outputs])


def value_name(outputs: Sequence[RunOutput]) -> str:
    """Return what the objectives call Σ weights · rates, such as "Sum rate"."""
    labels = {output.label for output in outputs}
    name = labels.pop() if len(labels) == 1 else "Value of each objective"
    return f"Weighted {in_a_sentence(name)}" if any(output.is_weighted for output in outputs) else name


def rate_label(outputs: Sequence[RunOutput], qualifier: str = "") -> str:
    return with_unit(value_name(outputs) + qualifier, outputs)


def start_name(outputs: Sequence[RunOutput]) -> str:
    return "random start" if all(output.setting("start") is None for output in outputs) else "start"


def gain_label(outputs: Sequence[RunOutput]) -> str:
    is_sum_rate = all(not output.utility and output.label == SUM_RATE for output in outputs)
    what = "" if is_sum_rate else f" in {_utility_name(outputs)}"
    verb = "Saving" if all(output.gain_unit != output.utility_unit for output in outputs) else "Gain"
    return with_units(f"{verb}{what} over the {start_name(outputs)}", [output.gain_unit for output in outputs])


def _utility_name(outputs: Sequence[RunOutput]) -> str:
    names = {output.utility or in_a_sentence(output.label) for output in outputs}
    return names.pop() if len(names) == 1 else "each objective's utility"


def utility_label(outputs: Sequence[RunOutput]) -> str:
    if any(output.utility for output in outputs):
        return with_units(_utility_name(outputs).capitalize(), [output.utility_unit for output in outputs])
    return rate_label(outputs)


def method_label(output: RunOutput) -> str:
    method = output.settings["method.name"]
    if method == "response_fit" and output.setting("method.adaptive"):
        return "Adaptive response fit"
    if method == "random" and output.setting("start") is not None:
        return "Given setting"
    return METHODS[method].look.label if method in METHODS else method


def on_which_samples(outputs: Sequence[RunOutput]) -> str:
    """Return the line that recorded links add to the label of a curve's axis."""
    return "\nrecorded links: on the learning samples" if any(output.digest for output in outputs) else ""
