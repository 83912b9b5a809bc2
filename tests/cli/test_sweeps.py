"""Sweeps, shards and launchers."""

import json
import os
import random
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from conftest import SMALL, read_csv, read_run, small
from reference import channels

from zosga_torch import Scenario, load_run
from zosga_torch.cli import job, run
from zosga_torch.io import record
from zosga_torch.io.merging import find_runs, load_results

PER_SIMULATION = ("theta", "sum_rate", "initial_sum_rate", "user_rates")


@pytest.mark.slow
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
    duplicate = command("zosga-report", sweep, "copy", "--figures")
    assert (duplicate.code, duplicate.out) == (1, "")
    assert "duplicates: both hold simulations 6-11" in duplicate.err
    shutil.rmtree(sweep / "1_shard_1")
    gap = command("zosga-report", sweep, "--figures")
    assert (gap.code, gap.out) == (1, "")
    assert "lacks shard(s) 1 of 3, simulations 6-11" in gap.err
    assert "not started: 1 of the 3 jobs" in gap.err


@pytest.mark.slow
def test_every_job_records_its_own_end(command, tmp_path):
    arguments = ["-m", *SMALL, "scenario.antennas=0,6,-1", "hydra.sweep.dir=sweep"]
    assert command("zosga", *arguments).code == 1
    summaries = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("sweep/*/summary.json"))]
    assert [summary["status"] for summary in summaries] == ["failed", "finished", "failed"]
    assert "got -1" in summaries[2]["error"]
    report = command("zosga-report", "sweep", "--figures")
    assert (report.code, report.err.count("failed: ")) == (1, 2)
    assert len(read_csv(tmp_path / "sweep/report/results.csv")) == 1
    assert "already holds a sweep" in command("zosga", *arguments).err


@pytest.mark.parametrize(("launcher", "plugin"), [("parallel", "joblib"), ("submitit_local", "submitit")])
@pytest.mark.slow
def test_launchers_run_side_by_side_and_share_a_cache(launcher, plugin, zosga, tmp_path):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    whole, environment = zosga("device=cpu"), {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    if launcher == "parallel":  # one race for a cold cache is enough
        environment["ZOSGA_CACHE_DIR"] = str(tmp_path / "cache")
    arguments = [
        "-m",
        f"hydra/launcher={launcher}",
        *SMALL,
        "device=cpu",
        "shards=2",
        "shard=0,1",
        "scenario.power_dbm=5",  # a job composes again to see whether it has this key
        "hydra.sweep.dir=sweep",
    ]
    subprocess.run([sys.executable, "-m", "zosga_torch", *arguments], env=environment, check=True)
    runs = [read_run(tmp_path / f"sweep/{i}_shard_{i}") for i in range(2)]
    assert {run.summary["backend"] for run in runs} == {"fused"}
    np.testing.assert_array_equal(np.concatenate([run.results["theta"] for run in runs]), whole.results["theta"])
    if launcher == "parallel":
        names = [path.name.rpartition("-")[2] for path in (tmp_path / "cache").iterdir()]
        assert "wmmse.so" in names
        assert len(names) == len(set(names))
        assert {run.summary["threads"] for run in runs} == {1}


def test_the_slurm_launcher_composes(command):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    ended = command("zosga", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    assert "SlurmLauncher" in ended.out
    assert "max_num_timeout: 20" in ended.out


@pytest.mark.slow
def test_a_typo_does_not_block_the_sweeps_folder(command):
    assert command("zosga", "-m", *SMALL, "surface=unit,adjustible", "hydra.sweep.dir=sweep").code == 1
    assert command("zosga", "-m", *SMALL, "surface=unit,adjustable", "hydra.sweep.dir=sweep").code == 0


@pytest.mark.slow
def test_a_killed_sweep_is_finished_whole_and_its_finished_jobs_are_left_alone(command, tmp_path, monkeypatch):
    (tmp_path / "mine/scenario").mkdir(parents=True)
    (tmp_path / "mine/scenario/lab.yaml").write_text("defaults: [one_irs, _self_]\nirs_shape: [2, 2]\n")
    sweep, save = tmp_path / "a, b", record.RunRecord.save

    def fail_and_die(self):
        save(self)
        if self._learning.done == 10 and (seed := self._learning.settings.seed):
            raise OSError(28, "No space left") if seed == 1 else KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(record.RunRecord, "save", fail_and_die)
        arguments = [
            "--config-dir",
            "mine",
            "scenario=lab",
            "seed=0,1,2,3",
            "checkpoint_seconds=0",
            f"hydra.sweep.dir={sweep}",
        ]
        assert "not started: 1 of the 4" in command("zosga", "-m", *SMALL, *arguments).err
    statuses = [json.loads(path.read_text())["status"] for path in sorted(sweep.glob("*/summary.json"))]
    assert statuses == ["finished", "failed", "interrupted"]
    shutil.rmtree(tmp_path / "mine")
    finished = {path: path.read_bytes() for path in sweep.glob("0_seed_0/*")}
    ended = command("zosga", f"resume={sweep}")
    assert (ended.code, "3 job(s)" in ended.err) == (0, True)
    assert finished == {path: path.read_bytes() for path in sweep.glob("0_seed_0/*")}
    for seed in (1, 2, 3):
        assert (
            load_run(sweep / f"{seed}_seed_{seed}").gain
            == small(Scenario.load("one_irs", irs_shape=[2, 2]), seed=seed).gain
        )
    assert "0 job(s)" in command("zosga", f"resume={sweep}").err
    assert [path.name for path in tmp_path.iterdir()] == [sweep.name]


def test_a_sweep_resumes_with_its_launcher_unless_that_could_run_anything(tmp_path):
    def stored(*launcher):
        (tmp_path / "sweep.json").write_text(json.dumps({"format": 1, "launcher": launcher}))
        return tmp_path

    slurm = ["hydra/launcher=slurm", "hydra.launcher.partition=gpu", "hydra.launcher.mem_gb=8"]
    assert run.launcher_overrides(stored(*slurm), ["hydra.launcher.mem_gb=16"]) == slurm[:2]
    assert run.launcher_overrides(stored(*slurm), ["hydra/launcher=basic"]) == []
    with pytest.raises(ValueError, match="not taken from a file"):
        run.launcher_overrides(stored("hydra.launcher._target_=os.system"), [])


@pytest.mark.slow
def test_bad_jobs_are_named_before_the_first_one_starts(command):
    ended = command("zosga", "-m", *SMALL, "method.step_size=0.1,-1", "scenario.antennas=6,0", "hydra.sweep.dir=sweep")
    before = ended.err.partition("zosga on one_irs")[0]
    assert "job 1_method.step_size_0.1_antennas_0 will fail: scenario.antennas must be" in before
    assert "job 2_method.step_size_-1_antennas_6 will fail: method.step_size must be" in before
    assert "3 of 4 jobs" in before
    assert (ended.code, load_run("sweep/0_method.step_size_0.1_antennas_6").settings["steps"]) == (1, 30)


def test_an_option_goes_to_the_jobs_that_have_it(command, tmp_path):
    methods = ["-m", *SMALL, "steps=2", "method=zosga,tts_ssco", "hydra.sweep.dir=sweep"]
    refused = command("zosga", *methods, "method.smothing=0.1")
    assert (refused.code, "method.smothing is not a setting of zosga or tts_ssco" in refused.err) == (1, True)
    ended = command("zosga", *methods, "method.smoothing=0.1", "method.samples=1")
    assert "method.smoothing applies to zosga, and not to tts_ssco" in ended.err
    first, second = (read_run(tmp_path / "sweep" / name).summary for name in ("0_zosga", "1_tts_ssco"))
    assert (first["config"]["method"]["smoothing"], second["config"]["method"]["samples"]) == (0.1, 1)
    assert first["overrides"][-1] == "method.smoothing=0.1"


def test_relative_paths_survive_a_change_of_folder_and_a_job_returns_its_gain(command, tmp_path, monkeypatch):
    np.savez("links.npz", H_r=channels(10, 4, 3), G=channels(3, 6))
    gains, run_job = [], job.run_job
    monkeypatch.setattr(job, "run_job", lambda config: gains.append(run_job(config)))
    recorded = ["scenario=recorded", "scenario.file=links.npz", "scenario.noise_dbm=5", "hydra.job.chdir=true"]
    assert command("zosga", *SMALL, *recorded, "steps=1e1", "hydra.run.dir=a/run").code == 0
    assert command("zosga", "-m", "resume=a/run", "steps=20", "hydra.job.chdir=true").code == 0
    assert (gains[1], load_run("a/run").settings["steps"]) == (load_run("a/run").gain.mean, 20)


@pytest.mark.slow
def test_an_experiment_gives_each_method_its_own_option(command, tmp_path):
    methods = ["method=zosga,tts_ssco", "method.step_size=40", "method.tau=0.001", "backend=torch", "steps=1"]
    point = ["scenario.power_dbm=0", "scenario.irs_shape=[1,2]", "hydra.sweep.dir=sweep"]
    assert command("zosga", "+experiment=study", *SMALL, *methods, *point).code == 0
    first, second = (read_run(path).summary["config"]["method"] for path in sorted(tmp_path.glob("sweep/[01]_*")))
    assert (first["step_size"], second["tau"]) == (40, 0.001)
    assert len(list(tmp_path.glob("sweep/*/summary.json"))) == 2


def test_an_option_adds_no_class_and_no_surface_to_a_job_that_lacks_it(command, tmp_path):
    choices = ["scenario=one_irs,two_irs", "surface=unit,custom", "steps=1", "hydra.sweep.dir=s"]
    options = ["surface._target_=models.Lossy", "scenario.surfaces.irs2.position_m=[45,-4,3]"]
    assert command("zosga", "-m", *SMALL, *choices, *options).code == 0
    configs = [read_run(path.parent).summary["config"] for path in sorted(tmp_path.glob("s/*/summary.json"))]
    assert [config["surface"].get("_target_") for config in configs] == [None, "models.Lossy"] * 2
    assert [len(config["scenario"]["surfaces"]) for config in configs] == [1, 1, 2, 2]
    assert "no such setting" in command("zosga", "scenario.surfaces.irs.position_m=[45,-4,3]").err


@pytest.mark.parametrize(
    "overrides",
    [
        ["steps=2,4", "method=zosga", "method.decay_steps=${steps}"],
        ["seed=shuffle(range(4))", "hydra.sweep.subdir=${hydra.job.num}"],
        ["--config-dir", "mine", "+experiment=shuffled"],
        ["scenario.power_dbm=0,5", "seed=${hydra:job.num}", "hydra.sweep.subdir=job${hydra:job.num}"],
    ],
)
@pytest.mark.slow
def test_unstarted_jobs_resume_with_the_settings_that_they_would_have_had(overrides, command, tmp_path):
    def jobs():
        return {path.parent.name: read_run(path.parent).summary["config"] for path in tmp_path.glob("s/*/results.npz")}

    (tmp_path / "mine/experiment").mkdir(parents=True)
    experiment = "# @package _global_\nhydra: {sweeper: {params: {seed: 'shuffle(5,6,7,8)'}}}"
    (tmp_path / "mine/experiment/shuffled.yaml").write_text(experiment)
    random.seed(1)  # two shuffles in a row then differ
    assert command("zosga", "-m", *SMALL, "steps=2", *overrides, "hydra.sweep.dir=s").code == 0
    whole = jobs()
    assert len({json.dumps(config) for config in whole.values()}) == len(whole) > 1
    for name in sorted(whole)[1:]:
        shutil.rmtree(tmp_path / "s" / name)
    assert command("zosga", "resume=s").code == 0
    assert jobs() == whole


def test_a_job_that_ran_in_another_folder_than_was_planned_is_not_repeated(command, tmp_path):
    assert command("zosga", "-m", *SMALL, "steps=2", "seed=0,1", "hydra.sweep.dir=s").code == 0
    (tmp_path / "s/1_seed_1").rename(tmp_path / "s/slurm_77_1")
    assert "0 job(s)" in command("zosga", "resume=s").err


@pytest.mark.slow
def test_optuna_goes_on_after_a_failed_trial_and_keeps_its_study(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = ["n_trials=6", "n_jobs=1", "sampler.seed=1", "storage=sqlite:///study.db"]
    arguments = ["-m", "hydra/sweeper=optuna", *[f"hydra.sweeper.{each}" for each in sweeper], "hydra.sweep.dir=sweep"]
    arguments += [*SMALL, "method=zosga", "method.step_size=choice(-1,0.4)"]
    ended = subprocess.run(
        [sys.executable, "-m", "zosga_torch", *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert (ended.returncode, "step_size must be" in ended.stderr) == (1, True), ended.stderr
    best = yaml.safe_load((tmp_path / "sweep/optimization_results.yaml").read_text())
    assert best["best_params"] == {"++method.step_size": 0.4}
    assert best["best_value"] == pytest.approx(small(method="zosga").gain.mean)
    assert (tmp_path / "study.db").exists()
