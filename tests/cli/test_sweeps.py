"""Sweeps, shards and launchers."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from conftest import SMALL, read_csv, read_run

from zosga_torch.report.merging import find_runs, load_results

PER_SIMULATION = ("theta", "sum_rate", "initial_sum_rate", "user_rates")


def test_shards_merge_into_the_unsharded_run(command, zosga, tmp_path):
    whole, sweep = zosga(), tmp_path / "sweep"
    assert command("zosga", "-m", *SMALL, "shards=3", "shard=range(3)", "hydra.sweep.dir=sweep").code == 0
    shards = [read_run(sweep / f"{i}_shard_{i}").results for i in range(3)]
    for name in PER_SIMULATION:
        np.testing.assert_array_equal(np.concatenate([shard[name] for shard in shards]), whole.results[name])
    (merged,), problems = load_results(find_runs([sweep, sweep / "0_shard_0"]))
    assert not problems
    assert merged.rates == {name: whole.summary[name] for name in merged.rates}
    np.testing.assert_allclose(merged.curve.mean, whole.results["curve"], rtol=1e-12)
    np.testing.assert_allclose(merged.curve.sem, whole.results["curve_sem"], rtol=1e-12)

    shutil.copytree(sweep / "1_shard_1", tmp_path / "copy")
    duplicate = command("zosga-report", sweep, "copy")
    assert (duplicate.code, duplicate.out) == (1, "")
    assert "duplicates: both hold simulations 6-11" in duplicate.err
    shutil.rmtree(sweep / "1_shard_1")
    gap = command("zosga-report", sweep)
    assert (gap.code, gap.out) == (1, "")
    assert "lacks shard(s) 1 of 3, simulations 6-11" in gap.err
    assert "not started: 1 of the 3 jobs" in gap.err


def test_every_job_records_its_own_end(command, tmp_path):
    arguments = ["-m", *SMALL, "scenario.antennas=0,6,-1", "hydra.sweep.dir=sweep"]
    assert command("zosga", *arguments).code == 1
    summaries = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("sweep/*/summary.json"))]
    assert [summary["status"] for summary in summaries] == ["failed", "finished", "failed"]
    assert "got -1" in summaries[2]["error"]
    report = command("zosga-report", "sweep")
    assert (report.code, report.err.count("failed: ")) == (1, 2)
    assert len(read_csv(tmp_path / "sweep/report/results.csv")) == 1
    assert "already holds a sweep" in command("zosga", *arguments).err


@pytest.mark.parametrize(("launcher", "plugin"), [("parallel", "joblib"), ("submitit_local", "submitit")])
def test_launchers_run_side_by_side_from_a_cold_cache(launcher, plugin, zosga, tmp_path):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"} | {
        "ZOSGA_CACHE_DIR": str(tmp_path / "cache")
    }
    arguments = [
        "-m",
        f"hydra/launcher={launcher}",
        *SMALL,
        "device=cpu",
        "shards=2",
        "shard=0,1",
        "hydra.sweep.dir=sweep",
    ]
    subprocess.run([sys.executable, "-m", "zosga_torch", *arguments], env=environment, check=True, timeout=200)
    runs = [read_run(tmp_path / f"sweep/{i}_shard_{i}") for i in range(2)]
    assert {run.summary["backend"] for run in runs} == {"fused"}
    names = [path.name.partition("-")[2] for path in (tmp_path / "cache").iterdir()]
    assert "wmmse.so" in names
    assert len(names) == len(set(names))
    np.testing.assert_array_equal(
        np.concatenate([run.results["theta"] for run in runs]), zosga("device=cpu").results["theta"]
    )
    if launcher == "parallel":
        assert {run.summary["threads"] for run in runs} == {1}


def test_the_slurm_launcher_composes(command):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    ended = command("zosga", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    assert "SlurmLauncher" in ended.out
    assert "max_num_timeout: 20" in ended.out


def test_a_typo_does_not_block_the_sweeps_folder(command):
    assert command("zosga", "-m", *SMALL, "amplitude=unit,adjustible", "hydra.sweep.dir=sweep").code == 1
    assert command("zosga", "-m", *SMALL, "amplitude=unit,adjustable", "hydra.sweep.dir=sweep").code == 0
