"""Everything that a release stored still opens, and continues to the numbers that it got itself."""

import contextlib
import importlib
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import read_run
from scipy.io import loadmat

from zosga_torch import Parameter, PowerFit, ZoSGA, load_run, simulate
from zosga_torch.channel.streams import Purpose, Streams

pytestmark = pytest.mark.usefixtures("stored_plugins")

STORED = Path(__file__).parents[1] / "stored"
FIRST, SECOND, THIRD, FOURTH = RELEASES = sorted(STORED.glob("release_?"))
RUNS = sorted(STORED.glob("release_?/runs/*"))
LINKS_KEY = dict.fromkeys(RELEASES, "scenario.file") | {SECOND: "scenario.cascaded.file"}
LINKS_FILE = {"recorded": "links.npz", "recorded_trajectory": "links.npz", "guessed": "guessed.npz"}
WITH_SUCCESSOR = {"instantaneous", "alternating", "quasi_newton", "best_start"}
"""The runs whose algorithm is gone. They keep what they had done, and end no worse."""
CYCLE = {"parameters": [Parameter(0, 3, levels=3)]}
OPTIMISERS = {
    "release_1/ZoSGA": {"output": "sampled"},
    "release_1/AdaptiveZoSGA": {},
    "release_2/ZoSGA": {"align_phase": True, "weights": [1, 2, 0.5, 3]},
    "release_2/AdaptiveZoSGA": {"memory": 5},
    "release_2/ResponseFit": {"align_phase": True, "memory": 12},
    "release_2/ResponseFit-3-levels": CYCLE,
    "release_3/ZoSGA": {"objective": "max_min", "user_antennas": 2},
    "release_3/AdaptiveZoSGA": {"objective": "proportional_fair", "transmitters": [0, 0, 0, 1, 1, 1]},
    "release_3/ResponseFit": {"adaptive": True, "parameters": [Parameter(levels=4)], "align_phase": True},
    "release_3/Momentum": {},
    "release_3/Cautious": {"output": "sampled"},
    "release_4/ZoSGA": {},
    "release_4/AdaptiveZoSGA": {"objective": "max_min_sinr"},
    "release_4/ResponseFit": {},
}


def name_of(path):
    return str(path.relative_to(STORED)).replace("/runs", "")


@pytest.fixture
def stored_plugins(monkeypatch):
    monkeypatch.syspath_prepend(STORED)


@pytest.mark.parametrize("run", RUNS, ids=name_of)
@pytest.mark.filterwarnings("ignore:running step by step")
@pytest.mark.sampled(63)
def test_a_run_opens_and_resumes_to_the_releases_numbers(run, command, tmp_path):
    release, is_finished = run.parents[1], run.name.endswith("finished")
    folder = shutil.copytree(run, tmp_path / run.name)
    if is_finished:
        result, stored = load_run(folder), read_run(folder)
        assert result.gain.mean == pytest.approx(stored.summary["gain"]["mean"], rel=1e-12)
        assert result.gain.ci95 == pytest.approx(stored.summary["gain"]["ci95"], rel=1e-9)  # SciPy 1.11's t: 4e-11 off
        for key in ("curve", "theta", "coefficients", "user_rates"):
            np.testing.assert_array_equal(getattr(result, key), stored.results[key])

    name = run.name.partition("-")[0]
    links = LINKS_FILE.get(name)
    moved = [f"+{LINKS_KEY[release]}={release / links}"] if links else []
    notice = "goes on with today's" if name in WITH_SUCCESSOR else "as they were first read" * (name == "guessed")
    with pytest.warns(UserWarning, match=notice) if notice else contextlib.nullcontext():
        ended = command("zosga", f"resume={folder}", *moved, *["steps=20"] * is_finished)
    assert ended.code == 0, ended.err
    results, tolerance = read_run(folder).results, 1e-9 if is_finished else 5e-4  # double and single precision
    if name == "ageing":  # release 0.4 loaded each probe's correlations anew, which moved its weights by 3e-7
        tolerance = max(tolerance, 1e-6)
    if name in WITH_SUCCESSOR:
        with np.load(release / "resumed" / f"{run.name}.npz") as file:
            expected = dict(file)
        np.testing.assert_allclose(results["curve"][:6], expected["curve"][:6], rtol=0, atol=tolerance)
        np.testing.assert_array_equal(results["initial_theta"], expected["initial_theta"])
        assert results["sum_rate"].mean() > 0.99 * expected["sum_rate"].mean()
        return
    for key, expected in np.load(release / "resumed" / f"{run.name}.npz").items():
        if key == "format":
            continue
        if links and release in (FIRST, SECOND) and re.search("rate|sample", key):
            continue  # they scored on draws with replacement
        if expected.dtype.kind == "U":
            assert results[key] == expected
        else:
            np.testing.assert_allclose(results[key], expected, rtol=0, atol=tolerance, err_msg=key)


def test_a_run_of_an_object_resumes_with_an_equal_one(tmp_path):
    from release_2_plugins import Hall

    result = simulate(Hall(1e-3), resume=shutil.copytree(SECOND / "instance", tmp_path / "run"), steps=20)
    np.testing.assert_allclose(result.sum_rate.values, np.load(SECOND / "resumed/instance.npy"), atol=1e-9)


@pytest.mark.parametrize("release", RELEASES, ids=name_of)
@pytest.mark.sampled(3)
def test_the_report_shows_the_stored_rates(release, command):
    finished = sorted(release.glob("runs/*-finished"))
    shards = [release / "sweep"] if release == FIRST else []
    ended = command("zosga-report", *finished, *shards, "--output", "report", "--figures", "map", "gain_curves")
    assert ended.code == 0, ended.err
    rates = [read_run(folder).results["sum_rate"] for folder in finished]
    if shards:
        rates.append(np.concatenate([read_run(shard).results["sum_rate"] for shard in release.glob("sweep/*_shard_*")]))
    for values in rates:
        assert f"{values.mean():.3f} +/- " in ended.out


@pytest.mark.parametrize("release", [SECOND, THIRD, FOURTH], ids=name_of)
@pytest.mark.sampled(5)
def test_a_half_finished_sweep_is_finished(release, command, tmp_path):
    sweep = shutil.copytree(release / "sweep", tmp_path / "sweep")
    assert command("zosga", f"resume={sweep}").code == 0
    thetas = [load_run(sweep / f"{seed}_seed_{seed}").theta for seed in range(3)]
    np.testing.assert_allclose(thetas, np.load(release / "resumed/sweep.npy"), atol=1e-9)


def test_a_plan_with_wrong_interpolations_is_not_followed(command, tmp_path):
    sweep = shutil.copytree(SECOND / "sweep_with_interpolation", tmp_path / "sweep")
    ended = command("zosga", f"resume={sweep}")
    assert (ended.code, "run those as a new sweep" in ended.err, (sweep / "2_seed_2").exists()) == (1, True, False)
    expected = np.load(SECOND / "resumed/sweep_with_interpolation.npy")[1]
    np.testing.assert_allclose(load_run(sweep / "1_seed_1").theta, expected, atol=1e-9)


@pytest.mark.parametrize("path", sorted(STORED.glob("release_?/*.pt")), ids=name_of)
@pytest.mark.sampled(9)
def test_a_state_dict_continues(path, backend):
    release = path.parent
    name, step = re.fullmatch(r"(.*?)(?:-(\d+))?", path.stem).groups(default=4)
    class_name = name.split("-")[0]
    module = "release_3_plugins" if class_name in ("Momentum", "Cautious") else "zosga_torch"
    make = getattr(importlib.import_module(module), class_name)
    old_defaults = {"wmmse": {"init": "matched"}}
    if issubclass(make, ZoSGA):
        old_defaults["smoothing"] = 0.01
    optimiser = make(np.ones((2, 5)), 2.0, 1.0, backend=backend, **old_defaults, **OPTIMISERS[f"{release.name}/{name}"])
    optimiser.load_state_dict(torch.load(path, weights_only=True))
    for told in np.load(release / "told_channels.npy")[int(step) :]:
        settings = optimiser.ask()
        optimiser.tell(told[: len(settings)])
    expected = dict(np.load(release / "resumed" / f"{name}.npz"))
    np.testing.assert_allclose(settings, expected["settings"], atol=1e-8)
    np.testing.assert_allclose(optimiser.result(), expected["result"], atol=1e-8)


def test_the_state_of_a_power_fit_continues():
    optimiser = PowerFit(np.zeros(5), levels=2, seed=7)
    optimiser.load_state_dict(torch.load(FOURTH / "PowerFit.state", weights_only=True))
    for reading in 20 * np.log10(abs(np.load(FOURTH / "told_channels.npy")[17:, 0, 0, 0, 0])):
        setting = optimiser.ask()
        optimiser.tell(reading)
    expected = dict(np.load(FOURTH / "resumed/PowerFit.npz"))
    np.testing.assert_array_equal(setting, expected["setting"])
    np.testing.assert_allclose(optimiser.predict(np.eye(5, dtype=int)), expected["predicted"], atol=1e-3)


@pytest.mark.parametrize(
    ("path", "load", "options"),
    [
        (FIRST / "precoders.npz", np.load, []),
        (FIRST / "precoders.mat", loadmat, []),
        (SECOND / "precoders.npz", np.load, ["--axes", "bkrm"]),
        (THIRD / "precoders.npz", np.load, ["--axes", "bfkm", "--shared-power"]),
        (FOURTH / "precoders.npz", np.load, ["--axes", "bbkm"]),
    ],
)
def test_a_precoder_file_is_written_as_before(path, load, options, command):
    levels = ["--power", "10", "--noise", "0.5", "--init", "matched"]
    assert command("zosga-precode", path.parent / "channels.npy", *levels, *options, "-o", path.name).code == 0
    ours, theirs = load(path.name), load(path)
    assert ours["convention"] == theirs["convention"]
    for key in ("format", "precoder", "rates", "sum_rate"):
        assert (ours[key].shape, ours[key].dtype) == (theirs[key].shape, theirs[key].dtype)
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-9)


@pytest.mark.parametrize("law", ["uniform", "normal", "gaussian"])
def test_the_random_streams_are_unchanged(law, backend):
    streams = Streams(2**40 + 5, 3, 2, torch.float64, torch.device("cpu"), backend)
    for purpose, expected in enumerate(np.load(FIRST / "streams.npz")[law]):
        np.testing.assert_allclose(getattr(streams, law)(Purpose(purpose), 9, 5), expected, atol=1e-12)
