"""Settings in the words of a figure."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zosga_torch.checks import MOST_DECIBELS
from zosga_torch.plotting import method_label
from zosga_torch.settings.schema import CHOICES, GROUPS
from zosga_torch.simulation.output import RunOutput

MOST_VALUE_LENGTH = 40
UNITS = {"dbm": "dBm", "db": "dB", "m": "m", "ghz": "GHz", "mhz": "MHz", "ns": "ns"}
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
    "amplitude.bits": "phase resolution in bits",
    "amplitude.group": "elements per group",
    "amplitude.gain_db": "amplifier gain",
    "amplitude.noise_dbm": "amplifier noise",
    "scenario.coherence_symbols": "symbols per coherence block",
}
COUNTED = {
    *("steps", "simulations", "evaluation_draws", "scenario.antennas", "scenario.user_drop.count"),
    *("scenario.user_antennas", "scenario.streams", "scenario.coherence_symbols", "scenario.subcarriers"),
    *(
        "method.directions",
        "method.iterations",
        "method.samples",
        "method.rounds",
        "wmmse.iterations",
        "wmmse.restarts",
    ),
}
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
    ("scenario.ap_user.blocked", True): "no direct link",
    ("scenario.ap_user.blocked", False): "with the direct link",
    ("scenario.fixed_part", "gaussian"): "Gaussian fixed part",
    ("scenario.fixed_part", "steering"): "line-of-sight fixed part",
    ("precision", "single"): "single precision",
    ("precision", "double"): "double precision",
}
UNIT_BESIDE = {("star", "connected", "active"): "passive diagonal IRS", ("discrete",): "continuous phases"}
"""What sets the plain surface apart from those that it is compared with."""


def is_shape(key: str) -> bool:
    return key == "scenario.irs_shape" or bool(re.fullmatch(r"scenario\.surfaces\..*\.shape", key))


def is_infinite_factor(key: str, value: Any) -> bool:
    return key.endswith(".rician_db") and value in (-MOST_DECIBELS, MOST_DECIBELS)


def in_words(name: str) -> str:
    name = re.sub(r"[._]", " ", name)
    for short, long in WORDS.items():
        name = re.sub(rf"\b{short}\b", long, name)
    return " ".join(name.split())


def quantity(key: str) -> tuple[str, str]:
    """Its name and its unit."""
    name = re.sub(r"^(scenario\.surfaces|scenario\.access_points|scenario|method|objective|amplitude)\.", "", key)
    stem, _, suffix = name.rpartition("_")
    name, unit = (stem, UNITS[suffix]) if stem and suffix in UNITS else (name, "")
    return QUANTITIES.get(key) or in_words(name), unit


def place_owner(key: str) -> str:
    """Whose position a key is."""
    usual = {"scenario.ap_position_m": "the AP", "scenario.user_drop.centre_m": "the users' centre"}
    return usual.get(key) or quantity(key)[0].removesuffix(" position")


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_value, value))})"
    is_number = type(value) in (int, float)
    return (f"{value:.6g}" if isinstance(value, float) else str(value)).replace("-", "−" if is_number else "-")


def phrase(key: str, value: Any) -> str:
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
    if key == "amplitude.bits":
        return f"{value}-bit phases"
    if key == "amplitude.group":
        return f"connected in groups of {value}"
    if key == "scenario.user_sides":
        return f"{value.count('back')} of {len(value)} users behind"
    if key == "scenario.user_positions_m" and len(_value(value)) <= MOST_VALUE_LENGTH:
        return f"user{'s' * (len(value) > 1)} at {' and '.join(map(_value, value))} m"
    if key.endswith(("position_m", "centre_m")):
        return f"{place_owner(key).removeprefix('the ')} at {_value(value)} m"
    if key == "method.tune":
        return f"{name} {' and '.join(map(in_words, value))}"
    if key in COUNTED and isinstance(value, int):
        return f"{value:,} {re.sub('s( per|$)', lambda m: m[1], name) if value == 1 else name}"
    text = _value(value)
    return f"{name} {text if len(text) <= MOST_VALUE_LENGTH else '...' + text[-MOST_VALUE_LENGTH:]} {unit}".rstrip()


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _telling_phrase(key: str, value: Any, among: Sequence[RunOutput]) -> str:
    """Of a long list, only the entries that differ from the others'."""
    if (key, value) == ("amplitude.name", "unit"):
        names = {other.setting(key) for other in among}
        return next((words for kinds, words in UNIT_BESIDE.items() if names & set(kinds)), phrase(key, value))
    if not isinstance(value, list) or len(_value(value)) <= MOST_VALUE_LENGTH:
        return phrase(key, value)
    others, (name, unit) = [other.setting(key) for other in among], quantity(key)
    alike = [other for other in others if isinstance(other, list) and len(other) == len(value)]
    moved = [(i + 1, _value(x)) for i, x in enumerate(value) if any(other[i] != x for other in alike)][:3]
    if key == "scenario.user_positions_m":
        return ", ".join(f"user {i} at {x} m" for i, x in moved) or f"{len(value)} users"
    return f"{name} {', '.join(f'no. {i} {x}' for i, x in moved)} {unit}".rstrip() if moved else f"{len(value)} {name}"


def describe(result: RunOutput, keys: Sequence[str], among: Sequence[RunOutput]) -> str:
    settings = result.defaults | result.settings
    is_said = any(key in keys and key in settings for key in ("amplitude.bits", "amplitude.group"))
    said_by_bits = "amplitude.name" if is_said else None
    parts = [
        (key, text) for key in keys if key != said_by_bits and (text := _telling_phrase(key, settings.get(key), among))
    ]
    parts = [(key, text) for key, text in parts if key != "method.adaptive" or "method.name" not in keys]
    text = ", ".join(method_label(result) if key == "method.name" else text for key, text in parts)
    is_users_name = (
        parts and parts[0][0].endswith(".name") and parts[0][1] == settings[parts[0][0]] and parts[0] not in PHRASES
    )
    return text if is_users_name else capitalised(text)
