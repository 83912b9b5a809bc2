"""A setting that would be ignored is refused. One that counts, and changes nothing in this network, warns."""

import pytest
import torch
from conftest import hasty
from models import Plain
from reference import channels

from zosga_torch import Scenario

FLAT = "while the links are the same on all subcarriers"
OWN_SHAPE = {"surfaces": {"irs1": {"shape": [2, 2]}}}


@pytest.mark.parametrize(
    ("key", "changes", "beside", "reason"),
    [
        ("subcarriers", {"subcarriers": 2}, {}, FLAT),
        ("bandwidth_mhz", {"bandwidth_mhz": 50}, {"subcarriers": 2}, FLAT),
        ("shared_power", {"shared_power": True}, {"subcarriers": 2}, FLAT),
        ("ap_user.exponent", {"ap_user": {"blocked": True, "exponent": 2}}, {}, "beside scenario.ap_user.blocked"),
        ("shared_budget", {"shared_budget": True}, {}, "without several scenario.access_points"),
        ("irs_user.correlation", {"irs_user": {"correlation": 0.3}}, {"rician_db": 300}, "on a link that is pure"),
    ],
)
def test_a_key_is_named_and_does_change_nothing(key, changes, beside, reason):
    unchanged = {"ap_user": {"blocked": True}} if "ap_user" in changes else beside
    with pytest.warns(UserWarning, match="has no effect") as caught:
        rates = [hasty(each, steps=1, backend="torch").sum_rate.mean for each in (beside | changes, unchanged)]
    assert any(f"scenario.{key} has no effect {reason}" in str(warning.message) for warning in caught)
    assert rates[0] == pytest.approx(rates[1], rel=1e-4)


@pytest.mark.parametrize("changes", [{"bandwidth_mhz": 20}, {"shared_power": True}, {"carrier_ghz": 3.5}])
def test_wideband_keys_on_narrowband_links(changes):
    with pytest.warns(UserWarning, match="no effect on links that have no axis of subcarriers"):
        Scenario.from_links(None, channels(2, 3), channels(3, 2), noise_dbm=5, **changes)
    if "carrier_ghz" not in changes:  # that goes to the class
        with pytest.warns(UserWarning, match="no effect on links that have no axis of subcarriers"):
            Scenario.load(Plain, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subcarriers": 2, "delay_spread_ns": 30e-9}, "is in nanoseconds; for 3e-08 s, write 30"),
        ({"irs_shape": [3, 3]} | OWN_SHAPE, "irs_shape would be ignored where every surface has its own"),
        ({"access_points.a.power_dbm": 20, "power_dbm": 0}, "power_dbm would be ignored where every access point"),
        ({"user_drop": {"radius_m": 1}}, "radius_m would be ignored without scenario.user_drop.count"),
        ({"delay_ms": 1}, "delay_ms would be ignored without scenario.speed_mps"),
        ({"pilot_noise_dbm": -70}, "pilot_noise_dbm would be ignored without"),
        ({"ap_position_m": torch.zeros(3, requires_grad=True)}, "requires a gradient"),
        ({"user_positions_m": [[torch.ones((), requires_grad=True), 2, 0]]}, "requires a gradient"),
    ],
)
def test_a_key_that_would_be_ignored_or_misread_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Scenario.load("one_irs", **changes)
