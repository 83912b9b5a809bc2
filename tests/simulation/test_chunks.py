import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import plan_of, small
from models import ZeroForcing

from zosga_torch.simulation import chunking, devices
from zosga_torch.simulation import chunking as footprint

SURFACE = {"name": "two_irs", "irs_shape": [3, 5]}


@pytest.mark.parametrize(
    "settings",
    [
        {"surface": "varactor", "method": {"name": "zosga", "output": "sampled", "directions": 3}},
        {"method": "zosga_adaptive", "surface": "adjustable", "estimation_error_db": -20},
        {"method": {"name": "tts_ssco", "samples": 2}},
        {"method": {"name": "first_order", "tune": ["irs1"]}},
        {"backend": "torch", "steps": 5},
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_chunks_change_no_simulation(settings):
    whole, chunked = (small(SURFACE, **settings, device="cpu", chunk=chunk)._arrays for chunk in (None, 9))
    for name in ("theta", "sum_rate", "initial_sum_rate", "user_rates"):
        np.testing.assert_array_equal(chunked[name], whole[name])
    for name in ("curve", "curve_sem"):
        np.testing.assert_allclose(chunked[name], whole[name], rtol=1e-12)


def test_a_run_that_does_not_fit_in_memory_goes_in_chunks(monkeypatch):
    settings, fitted = {"simulations": 100, "steps": 12, "device": "cpu"}, []
    whole = small(**settings)
    monkeypatch.setattr(chunking, "memory_bytes", lambda device: 1_300_000)
    monkeypatch.setattr(devices, "fit_chunks", lambda *given: fitted.append(chunking.fit_chunks(*given)) or fitted[0])
    assert torch.equal(small(**settings).theta, whole.theta)
    assert len(fitted[0].ranges) > 2
    assert not fitted[0].keeps_links


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("limit", "use"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_a_run_past_ulimit_is_refused_at_once(limit, use):
    import resource

    used = int(re.search(rf"{use}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    before = resource.getrlimit(getattr(resource, limit))
    resource.setrlimit(getattr(resource, limit), (used + 2**30, before[1]))
    try:
        with pytest.raises(ValueError, match=r"needs \d\.\d GB of memory even in chunks, and [01]\.\d GB is free"):
            small(simulations=1_000_000, device="cpu")
    finally:
        resource.setrlimit(getattr(resource, limit), before)


def test_what_a_users_class_holds_inside_counts_towards_memory():
    class Wasteful(ZeroForcing):
        def rates(self, h, *levels):
            return super().rates(h[..., None].repeat_interleave(10_000, -1).mean(-1), *levels)

    def working(objective):
        plan = plan_of("precision=double")
        plan.settings.objective = {"_target_": objective, "name": "mine"}
        return footprint.bytes_per_simulation(plan)[0]

    assert 1 < (working(Wasteful) - working(ZeroForcing)) / (5 * 24 * 16 * 10_000) < 3
