"""Everything that the first release stored still opens, and continues to the numbers that it got itself."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import read_run
from scipy.io import loadmat

from zosga_torch import AdaptiveZoSGA, ZoSGA, load_run
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.channel.streams import Purpose

pytestmark = pytest.mark.usefixtures("no_pictures")

RELEASE = Path(__file__).parents[1] / "stored" / "release_1"
RUNS = sorted(path.name for path in (RELEASE / "runs").iterdir())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_to_the_releases_numbers(name, command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(RELEASE.parent)
    folder, is_finished = shutil.copytree(RELEASE / "runs" / name, tmp_path / name), name.endswith("finished")
    stored = json.loads((folder / "summary.json").read_text())
    assert (stored["status"], stored["steps_done"]) == (("finished", 12) if is_finished else ("interrupted", 6))
    moved = [f"+scenario.file={RELEASE / 'links.npz'}"] * name.startswith("recorded")
    ended = command("zosga", f"resume={folder}", *moved, *["steps=20"] * is_finished)
    assert ended.code == 0, ended.err
    results, tolerance = read_run(folder).results, 1e-9 if is_finished else 5e-4  # double and single precision
    for key, expected in np.load(RELEASE / "resumed" / f"{name}.npz").items():
        if not (name.startswith("recorded") and re.search("rate|sample", key)):  # it scored on draws with replacement
            np.testing.assert_allclose(results[key], expected, rtol=0, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("name", [name for name in RUNS if name.endswith("finished")])
def test_load_run_opens_a_finished_run(name):
    result, stored = load_run(RELEASE / "runs" / name), read_run(RELEASE / "runs" / name)
    assert result.gain.mean == pytest.approx(stored.summary["gain"]["mean"], rel=1e-12)
    assert result.gain.ci95 == pytest.approx(stored.summary["gain"]["ci95"], rel=1e-9)  # SciPy 1.11's t: 4e-11 off
    for key in ("curve", "theta", "coefficients", "user_rates"):
        np.testing.assert_array_equal(getattr(result, key), stored.results[key])


def test_the_report_shows_the_stored_rates(command):
    finished = [RELEASE / "runs" / name for name in RUNS if name.endswith("finished")]
    ended = command(
        "zosga-report", *finished, RELEASE / "sweep", "--output", "report", "--figures", "map", "gain_curves"
    )
    assert ended.code == 0, ended.err
    rates = [read_run(folder).results["sum_rate"] for folder in finished]
    rates.append(np.concatenate([read_run(shard).results["sum_rate"] for shard in RELEASE.glob("sweep/*_shard_*")]))
    for line, values in zip(ended.out.splitlines()[1:], rates, strict=False):
        assert f"{values.mean():.3f} +/- " in line


@pytest.mark.parametrize(("make", "options"), [(ZoSGA, {"output": "sampled"}), (AdaptiveZoSGA, {})])
def test_a_state_dict_continues(make, options, backend):
    optimiser = make(np.ones((2, 5)), 2.0, backend=backend, **options)
    optimiser.load_state_dict(torch.load(RELEASE / f"{make.__name__}.pt", weights_only=True))
    for told in np.load(RELEASE / "told_channels.npy")[4:]:
        settings = optimiser.ask()
        optimiser.tell(told)
    expected = np.load(RELEASE / "resumed" / f"{make.__name__}.npz")
    np.testing.assert_allclose(settings, expected["settings"], atol=1e-8)
    np.testing.assert_allclose(optimiser.result(), expected["result"], atol=1e-8)


@pytest.mark.parametrize(("name", "load"), [("precoders.npz", np.load), ("precoders.mat", loadmat)])
def test_a_precoder_file_is_written_as_before(name, load, command):
    assert command("zosga-precode", RELEASE / "channels.npy", "--power", "10", "--noise", "0.5", "-o", name).code == 0
    ours, theirs = load(name), load(RELEASE / name)
    assert ours["convention"] == theirs["convention"]
    for key in ("format", "precoder", "rates", "sum_rate"):
        assert (ours[key].shape, ours[key].dtype) == (theirs[key].shape, theirs[key].dtype)
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-9)


@pytest.mark.parametrize("law", ["uniform", "normal", "gaussian"])
def test_the_random_streams_are_unchanged(law, backend):
    streams = FusedStreams(2**40 + 5, 3, 2, torch.float64, torch.device("cpu"), backend)
    for purpose, expected in enumerate(np.load(RELEASE / "streams.npz")[law]):
        np.testing.assert_allclose(getattr(streams, law)(Purpose(purpose), 9, 5), expected, atol=1e-12)
