"""`amplitude`, the paper's word, is another spelling of `surface` in a call and on the command line."""

import pytest
import torch
from conftest import SMALL, read_run, small
from matplotlib import pyplot

from zosga_torch import plot, simulate

TWO_BITS = {"name": "discrete", "bits": 2}


def test_from_python(tmp_path):
    ours = small(amplitude=TWO_BITS, method="response_fit", folder=tmp_path)
    assert torch.equal(ours.theta, small(surface=TWO_BITS, method="response_fit").theta)
    assert ours.settings["surface.bits"] == 2
    assert not any(key.startswith("amplitude") for key in ours.settings)
    assert simulate(resume=tmp_path, amplitude=TWO_BITS, steps=31, progress=False).settings["steps"] == 31
    one_bit = small(surface="discrete", method="response_fit", **{"amplitude.bits": 1})
    assert ours.evaluate("one_irs", amplitude=TWO_BITS | {"bits": 1}).sum_rate.mean < ours.sum_rate.mean
    (axes,) = plot([ours, one_bit], "gain", against="amplitude.bits")
    pyplot.close(axes.figure)
    assert list(axes.lines[0].get_xdata()) == [1, 2]
    with pytest.raises(ValueError, match="surface and amplitude are one setting"):
        small(surface="unit", amplitude="star")


@pytest.mark.slow
def test_on_the_command_line(zosga, command, tmp_path):
    assert zosga("amplitude=discrete", "amplitude.bits=2").summary["config"]["surface"] == TWO_BITS
    config = zosga("amplitude=custom", "amplitude._target_=models.Lossy", "+amplitude.floor=0.5").summary["config"]
    assert config["surface"]["floor"] == 0.5
    ended = command("zosga", "-m", *SMALL, "surface=unit,discrete", "surface.bits=2", "hydra.sweep.dir=sweep")
    assert ended.code == 0, ended.err
    runs = [read_run(path.parent) for path in sorted(tmp_path.glob("sweep/*/summary.json"))]
    assert [run.summary["config"]["surface"] for run in runs] == [{"name": "unit"}, TWO_BITS]
    ended = command("zosga", "surface=unit", "amplitude=star")
    assert ended.code == 1
    assert "one setting" in ended.err


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def test_in_a_users_config_folder(zosga, command, tmp_path):
    experiment = "# @package _global_\ndefaults:\n  - override /surface: discrete\n  - _self_\nsurface: {bits: 3}\n"
    sweep = "# @package _global_\nhydra:\n  sweeper:\n    params:\n      surface: unit,lossy\n"
    lossy = "_target_: models.Lossy\nfloor: 0.4  # of this surface\n"
    write(tmp_path, {"c/experiment/a.yaml": experiment, "c/experiment/b.yaml": sweep, "c/surface/lossy.yaml": lossy})
    assert zosga("--config-dir=c", "+experiment=a").summary["config"]["surface"] == TWO_BITS | {"bits": 3}
    ended = command("zosga", "-m", "--config-dir=c", "+experiment=b", *SMALL, "hydra.sweep.dir=sweep")
    assert ended.code == 0, ended.err
    assert read_run(max(tmp_path.glob("sweep/*/summary.json")).parent).summary["config"]["surface"]["floor"] == 0.4


def test_a_folder_under_the_papers_name_is_not_ignored(command, tmp_path):
    write(tmp_path, {"c/amplitude/lossy.yaml": "_target_: models.Lossy\n"})
    assert "rename it to surface" in command("zosga", "--config-dir=c", "amplitude=lossy").err


def test_an_experiment_with_a_byte_order_mark_keeps_its_package(zosga, tmp_path):
    (tmp_path / "c/experiment").mkdir(parents=True)
    (tmp_path / "c/experiment/a.yaml").write_text("# @package _global_\nseed: 7\n", encoding="utf-8-sig")
    assert zosga("--config-dir=c", "+experiment=a").summary["config"]["seed"] == 7
