"""Everything that the second release stored still opens, and continues to the numbers that it got itself."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import read_run

from zosga_torch import AdaptiveZoSGA, Parameter, ResponseFit, ZoSGA, load_run, simulate

pytestmark = pytest.mark.usefixtures("no_pictures", "stored_plugins")

RELEASE = Path(__file__).parents[1] / "stored" / "release_2"
RUNS = sorted(path.name for path in (RELEASE / "runs").iterdir())


@pytest.fixture
def stored_plugins(monkeypatch):
    monkeypatch.syspath_prepend(RELEASE.parent)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_to_the_releases_numbers(name, command, tmp_path):
    folder, is_finished = shutil.copytree(RELEASE / "runs" / name, tmp_path / name), name.endswith("finished")
    if is_finished:
        assert load_run(folder).gain.mean == pytest.approx(read_run(folder).summary["gain"]["mean"], rel=1e-12)
    moved = [f"+scenario.cascaded.file={RELEASE / 'links.npz'}"] * name.startswith("recorded")
    ended = command("zosga", f"resume={folder}", *moved, *["steps=20"] * is_finished)
    assert ended.code == 0, ended.err
    results, tolerance = read_run(folder).results, 1e-9 if is_finished else 5e-4  # double and single precision
    for key, expected in np.load(RELEASE / "resumed" / f"{name}.npz").items():
        if not (name.startswith("recorded") and re.search("rate|sample", key)):  # it scored on draws with replacement
            np.testing.assert_allclose(results[key], expected, rtol=0, atol=tolerance, err_msg=key)


def test_a_run_of_an_object_resumes_with_an_equal_one(tmp_path):
    from release_2_plugins import Hall

    result = simulate(Hall(1e-3), resume=shutil.copytree(RELEASE / "instance", tmp_path / "run"), steps=20)
    np.testing.assert_allclose(result.sum_rate.values, np.load(RELEASE / "resumed/instance.npy"), atol=1e-9)


def test_a_half_finished_sweep_is_finished(command, tmp_path):
    sweep = shutil.copytree(RELEASE / "sweep", tmp_path / "sweep")
    assert command("zosga", f"resume={sweep}").code == 0
    thetas = [load_run(sweep / f"{seed}_seed_{seed}").theta for seed in range(3)]
    np.testing.assert_allclose(thetas, np.load(RELEASE / "resumed/sweep.npy"), atol=1e-9)


def test_a_plan_with_wrong_interpolations_is_not_followed(command, tmp_path):
    sweep = shutil.copytree(RELEASE / "sweep_with_interpolation", tmp_path / "sweep")
    ended = command("zosga", f"resume={sweep}")
    assert (ended.code, "not started: 2_seed_2" in ended.err, (sweep / "2_seed_2").exists()) == (1, True, False)
    expected = np.load(RELEASE / "resumed/sweep_with_interpolation.npy")[1]
    np.testing.assert_allclose(load_run(sweep / "1_seed_1").theta, expected, atol=1e-9)


@pytest.mark.parametrize("step", [0, 10])
@pytest.mark.parametrize(
    ("name", "make", "options"),
    [
        ("ZoSGA", ZoSGA, {"align_phase": True, "weights": [1, 2, 0.5, 3]}),
        ("AdaptiveZoSGA", AdaptiveZoSGA, {"memory": 5}),
        ("ResponseFit", ResponseFit, {"align_phase": True, "memory": 12}),
        ("ResponseFit-3-levels", ResponseFit, {"parameters": [Parameter(0, 3, levels=3)]}),
    ],
)
def test_a_state_dict_continues(name, make, options, step, backend):
    optimiser = make(np.ones((2, 5)), 2.0, backend=backend, **options)
    optimiser.load_state_dict(torch.load(RELEASE / f"{name}-{step}.pt", weights_only=True))
    for told in np.load(RELEASE / "told_channels.npy")[step:]:
        settings = optimiser.ask()
        optimiser.tell(told)
    expected = np.load(RELEASE / "resumed" / f"{name}.npz")
    np.testing.assert_allclose(settings, expected["settings"], atol=1e-8)
    np.testing.assert_allclose(optimiser.result(), expected["result"], atol=1e-8)


def test_a_precoder_file_is_written_as_before(command):
    arguments = ["--power", "10", "--noise", "0.5", "--axes", "bkrm", "-o", "out.npz"]
    assert command("zosga-precode", RELEASE / "channels.npy", *arguments).code == 0
    ours, theirs = np.load("out.npz"), np.load(RELEASE / "precoders.npz")
    assert ours["convention"] == theirs["convention"]
    for key in ("format", "precoder", "rates", "sum_rate"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-9)
