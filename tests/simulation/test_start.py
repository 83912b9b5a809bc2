"""start=: a θ of the user's own."""

import math

import numpy as np
import pytest
import torch
from conftest import SMALL, read_run, small
from matplotlib.figure import Figure

from zosga_torch import Scenario, load_run, simulate


def test_a_result_is_scored_again_and_continued(tmp_path, command):
    first = small(folder=tmp_path / "first")
    for start in (first.theta, first.theta.numpy(), first.theta.tolist(), first.folder, first.folder / "results.npz"):
        assert small(method="random", start=start, steps=1).sum_rate == first.sum_rate
    assert command("zosga", *SMALL, "start=first", "seed=0", "shards=2", "shard=1", "hydra.run.dir=second").code == 0
    np.testing.assert_array_equal(read_run(tmp_path / "second").results["initial_sum_rate"], first.sum_rate.values[9:])


def test_one_number_or_one_row_serves_all_and_untuned_surfaces_keep_it():
    scenario, row = Scenario.load("two_irs"), torch.linspace(0, 9, 80)
    result = small(scenario, start=row, method={"tune": ["irs2"]}, precision="double")
    torch.testing.assert_close(result.coefficients[:, :40], torch.exp(1j * row[:40].double()).expand(19, -1))
    h = scenario.channel(19, precision="double").draw(0).effective(torch.exp(1j * row.double()))
    assert result.curve[0] == pytest.approx(scenario.precode(h).sum_rate.mean().item())
    given = small(surface="varactor", method="random", start=0.3, steps=1)
    assert (given.theta == 0.3).all()
    assert [line.get_label() for line in given.plot(Figure().add_subplot()).lines] == ["Given setting", "Start"]


def test_a_resume_needs_it_no_more_and_shards_of_two_starts_stay_apart(tmp_path):
    start = torch.linspace(-3, 3, 19 * 40).view(19, 40)
    for shard, values in enumerate((start + 0.1, start)):
        np.save(tmp_path / "start.npy", values)
        small(start=tmp_path / "start.npy", steps=10, shards=2, shard=shard, folder=tmp_path / "s" / str(shard))
    with pytest.raises(ValueError, match="whose start has the same settings and other numbers"):
        load_run(tmp_path / "s")
    (tmp_path / "start.npy").unlink()
    resumed, whole = simulate(resume=tmp_path / "s/1", steps=30, progress=False), small(start=start)
    assert torch.equal(resumed.gain.values, whole.gain.values[9:])


@pytest.mark.parametrize(
    ("start", "surface", "message"),
    [
        (torch.zeros(41), "unit", r"one number, \[40\], or \[19, 40\]"),
        (torch.ones(40) + 0j, "unit", r"θ is c.angle\(\)"),
        (math.nan, "unit", "must be finite"),
        (1.0, "varactor", "from 0.1 to 0.5"),
        (0.5, "discrete", "in 2 levels"),
        ("missing.npy", "unit", "missing.npy"),
    ],
)
def test_a_start_that_the_surface_cannot_take_is_refused(start, surface, message):
    with pytest.raises(ValueError, match=message):
        small(start=start, surface=surface, method="random")


def test_a_folder_gives_all_its_shards_to_the_same_kind_of_element(tmp_path):
    first = small(surface="varactor", steps=1, shards=2, shard=1, folder=tmp_path / "a")
    with pytest.raises(ValueError, match="or all of its shards"):
        small(start=tmp_path, surface="varactor")
    small(surface="varactor", steps=1, shards=2, shard=0, folder=tmp_path / "b")
    assert torch.equal(small(start=tmp_path, surface="varactor", method="random", steps=1).theta[9:], first.theta)
    with pytest.raises(ValueError, match="is a setting of varactor elements"):
        small(start=tmp_path)
