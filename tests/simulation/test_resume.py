"""Nothing is lost: signals, kills, full disks, damaged files, and runs of earlier releases."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import SMALL, logged, read_run
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from zosga_torch.io.events import EventLog
from zosga_torch.io.folder import RunFolder
from zosga_torch.signals import DeferredSignals

LONG = [*SMALL, "steps=5000", "log_every=200", "method=zosga_adaptive", "chunk=10", "device=cpu"]


def assert_same_run(folder, expected):
    run = read_run(folder)
    for name, values in expected.results.items():
        np.testing.assert_array_equal(run.results[name], values)
    assert (run.summary["status"], run.summary["gain"]) == ("finished", expected.summary["gain"])
    ours = logged(folder)
    for tag, points in logged(expected.folder).items():
        is_final = tag.startswith("learning-result")  # an extended run also keeps those of its earlier end
        assert (ours[tag][-1:] if is_final else ours[tag]) == points
    assert not list(folder.glob(".partial*"))


def start(*arguments, prelude=""):
    code = f"{prelude}\nfrom zosga_torch.cli.run import main\nmain()"
    return subprocess.Popen([sys.executable, "-c", code, *arguments], stderr=subprocess.PIPE, text=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=str)
@pytest.mark.slow
def test_a_signalled_run_resumes_bit_for_bit(number, command, zosga, tmp_path):
    folder = tmp_path / "a folder, with é=1"
    process = start(*LONG, f"hydra.run.dir={folder}")
    while not any(path.stat().st_size > 1000 for path in folder.glob("events.*")):
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGSTOP)
    assert "another process is running" in command("zosga", f"resume={folder}").err
    process.send_signal(number)
    process.send_signal(signal.SIGCONT)
    _, errors = process.communicate()
    assert process.returncode == 128 + number
    assert "Continue with: zosga" in errors
    assert "Traceback" not in errors
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "interrupted"
    assert 0 < summary["steps_done"] < 5000
    assert "unfinished" in command("zosga-report", folder).err
    assert command("zosga", f"resume={folder}").code == 0
    assert_same_run(folder, zosga(*LONG))
    assert not (tmp_path / "outputs").exists()


KILL_IN_THE_THIRD_CHECKPOINT = """
import os, signal, numpy
real, calls = numpy.savez, []
def savez(file, **arrays):
    real(file, **arrays)
    calls.append(file)
    if len(calls) == 4:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = savez
"""


@pytest.mark.slow
def test_a_kill_in_mid_write_keeps_the_last_checkpoint_and_a_requeued_job_resumes(
    command, zosga, tmp_path, monkeypatch
):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    arguments = [*SMALL, "checkpoint_seconds=0", "hydra.run.dir=killed"]
    process = start(*arguments, prelude=KILL_IN_THE_THIRD_CHECKPOINT)
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert list(tmp_path.glob("killed/.partial*"))
    assert RunFolder(tmp_path / "killed").read_checkpoint().header["steps_done"] == 10
    assert "already holds a run" in command("zosga", *arguments).err
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "seed was 0" in command("zosga", *arguments, "seed=1").err
    assert command("zosga", *arguments).code == 0
    assert_same_run(tmp_path / "killed", zosga())


@pytest.mark.skipif(not hasattr(signal, "SIGUSR2"), reason="needs POSIX signals")
def test_a_schedulers_handler_runs_after_the_checkpoint():
    calls = []
    previous = signal.signal(signal.SIGUSR2, lambda *_: calls.append("requeue"))
    try:
        with DeferredSignals() as signals:
            signal.raise_signal(signal.SIGUSR2)
            assert (signals.is_pending(), calls) == (True, [])
            signals.deliver()
        assert calls == ["requeue"]
    finally:
        signal.signal(signal.SIGUSR2, previous)


@pytest.mark.parametrize(
    "overrides",
    [["method=zosga", "method.output=sampled"], ["method=tts_ssco", "method.iterations=25", "method.samples=1"]],
)
@pytest.mark.sampled(2)
def test_a_finished_run_extends(overrides, command, zosga):
    short = zosga(*overrides, "steps=20")
    assert "has finished" in command("zosga", f"resume={short.folder}").err
    assert command("zosga", f"resume={short.folder}", "steps=240").code == 0
    assert_same_run(short.folder, zosga(*overrides, "steps=240"))


@pytest.mark.slow
def test_a_disk_that_fills_under_tensorboards_thread_gives_one_line(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))"
    run = ["simulations=2", "steps=2000", "log_every=1", "backend=torch", "device=cpu", f"hydra.run.dir={tmp_path}"]
    _, errors = start(*run, prelude=limit).communicate()
    assert "cannot write" in errors
    assert "Traceback" not in errors


def test_a_users_own_thread_still_shows_its_error(command, capsys):
    command("zosga-fit", "missing.csv")
    thread = threading.Thread(target=open, args=("missing.csv",))
    thread.start()
    thread.join()
    assert "FileNotFoundError" in capsys.readouterr().err


@pytest.mark.slow
def test_a_full_disk_is_named_and_keeps_earlier_results(command, zosga):
    run = zosga()
    before = contents(run.folder)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))"  # writes past it fail midway
    process = start(f"resume={run.folder}", "steps=40", prelude=limit)
    _, errors = process.communicate()
    assert process.returncode == 1
    assert "cannot write" in errors
    assert "Traceback" not in errors.partition("Exception ignored in: <function ZipFile")[0]  # NumPy 1 leaves it open
    after = contents(run.folder)
    assert all(after[name] == before[name] for name in ("results.npz", "checkpoint.npz"))
    assert json.loads(after["summary.json"])["last_finished"]["gain"] == run.summary["gain"]
    assert command("zosga", f"resume={run.folder}").code == 0
    assert_same_run(run.folder, zosga("steps=40"))


def truncate_checkpoint(folder):
    (folder / "checkpoint.npz").write_bytes((folder / "checkpoint.npz").read_bytes()[:3000])


def raise_checkpoint_format(folder):
    np.savez(folder / "checkpoint.npz", **dict(np.load(folder / "checkpoint.npz")) | {"format": 99})


def edit_summary(old, new):
    return lambda folder: (folder / "summary.json").write_text((folder / "summary.json").read_text().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "arguments", "message"),
    [
        (truncate_checkpoint, ["resume={}", "steps=40"], "truncated or damaged"),
        (raise_checkpoint_format, ["resume={}", "steps=40"], "upgrade zosga-torch"),
        (edit_summary('"format": 1', '"format": 99'), ["resume={}"], "upgrade zosga-torch"),
        (edit_summary('"seed": 0', '"seed": 1'), ["resume={}", "steps=40"], "seed was 0"),
        (None, ["resume={}", "scenario.power_dbm=9"], "scenario.power_dbm is 5.0 in the stored run"),
        (None, ["resume={}", "method=random"], "method.name is 'zosga'"),
        (None, ["resume={}", "steps=10"], "can only extend"),
        (None, ["hydra.run.dir={}", *SMALL], "already holds a run"),
    ],
)
@pytest.mark.sampled(3)
def test_a_refusal_leaves_the_folder_as_it_was(damage, arguments, message, command, stored_run):
    if damage:
        damage(stored_run)
    before = contents(stored_run)
    ended = command("zosga", *[argument.format(stored_run) for argument in arguments])
    assert ended.code == 1
    assert message in ended.err
    assert contents(stored_run) == before


@pytest.fixture
def stored_run(tmp_path):
    """Written by release 0.1.0. Never regenerate it: it holds later releases to format 1."""
    return shutil.copytree(Path(__file__).parents[1] / "stored" / "release_1" / "first_run", tmp_path / "format1")


def test_a_run_of_format_1_opens_and_continues(command, zosga, stored_run):
    stored = read_run(stored_run)
    report = command("zosga-report", stored_run)
    assert report.code == 0
    assert f"{stored.summary['sum_rate']['mean']:.3f}" in report.out
    assert command("zosga", f"resume={stored_run}", "steps=40").code == 0
    extended, fresh = (
        read_run(stored_run),
        zosga("method=zosga", "wmmse.init=matched", *stored.summary["overrides"], "steps=40"),
    )
    np.testing.assert_array_equal(extended.results["curve"][:30], stored.results["curve"])
    for name, values in fresh.results.items():
        np.testing.assert_allclose(extended.results[name], values, atol=1e-9)


def test_a_refused_process_leaves_a_starting_runs_folder(command, tmp_path):
    (tmp_path / "run").mkdir()
    with RunFolder(tmp_path / "run").locked():
        assert "another process" in command("zosga", *SMALL, "hydra.run.dir=run").err
        assert (tmp_path / "run/.lock").exists()


def test_under_slurm_only_a_requeue_finds_the_same_folder(command, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    for restarts, folders in (("", 1), ("", 2), ("1", 2)):
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        assert command("zosga", *SMALL).code == 0
        assert len(list(tmp_path.rglob("summary.json"))) == folders


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
@pytest.mark.slow
def test_a_file_system_without_locks_still_takes_runs(number, zosga, command, monkeypatch):
    def refuse(*_):
        raise OSError(number, "no locks here")

    monkeypatch.setattr("msvcrt.locking" if os.name == "nt" else "fcntl.flock", refuse)
    run = zosga("steps=10")
    assert command("zosga", f"resume={run.folder}", "steps=3e1").code == 0
    assert_same_run(run.folder, zosga())


@pytest.mark.slow
def test_a_tensorboard_that_is_already_reading_follows_a_resume(zosga, command):
    run = zosga("steps=20", "scenario.power_dbm=7")
    reader = EventAccumulator(str(run.folder), tensor_size_guidance={"scalars": 0}).Reload()
    for steps in (40, 50):
        assert command("zosga", f"resume={run.folder}", f"steps={steps}").code == 0
        reader.Reload()
        assert [event.step for event in reader.Tensors("learning/sum_rate")] == [1, *range(10, steps + 1, 10)]
        last = reader.Tensors("learning-result/gain")[-1]
        gain = read_run(run.folder).summary["gain"]["mean"]
        assert (last.step, last.tensor_proto.float_val[0]) == (steps, pytest.approx(gain))


def test_a_start_within_the_same_second_as_the_last_one_is_read_after_it(tmp_path):
    def start_after(done, step):
        with EventLog(tmp_path, done, {}, "sum_rate", "sum rate", "bit/s/Hz") as log:
            log.add_scalar("rate", 1.0, step)

    start_after(0, 5)
    (first,) = tmp_path.iterdir()
    first.rename(tmp_path / f"events.out.tfevents.{int(time.time())}.zzz")  # a name that sorts behind this host's
    start_after(5, 9)
    assert logged(tmp_path)["rate"] == [(5, 1.0), (9, 1.0)]
