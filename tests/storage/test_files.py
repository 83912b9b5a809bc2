"""zosga-precode and scenario=recorded, on files of the kinds that users have."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from reference import channels
from scipy.io import loadmat, savemat

from zosga_torch import wmmse
from zosga_torch.storage import formats
from zosga_torch.storage.axes import arrange

H = channels(5, 4, 6)
LEVELS = ["--power", "10", "--noise", "0.5"]


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name], kind = np.array([[ord(letter)] for letter in value], np.uint16), b"char"
            else:
                value = np.atleast_2d(value).T
                pairs = np.rec.fromarrays([value.real, value.imag], names="real,imag")
                file[name], kind = pairs if np.iscomplexobj(value) else value, b"double"
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["group/h"] = H


MATLAB_VARIABLES = {"channel": H.conj().transpose(2, 1, 0), "snr": 3.0, "sigma": np.ones(2), "note": "some text"}
FILES = {
    "h.npy": (lambda path: np.save(path, np.asfortranarray(H)), []),
    "h.npz": (lambda path: np.savez_compressed(path, h=H, other=H[0]), ["--variable", "h"]),
    "h.h5": (save_hdf5, []),
    "h.pt": (lambda path: torch.save({"h": torch.tensor(H.conj()).conj(), "epoch": 3}, path), []),
    "v5.mat": (lambda path: savemat(path, MATLAB_VARIABLES), ["--axes", "mkb", "--conjugate"]),
    "v73.mat": (lambda path: save_mat73(path, MATLAB_VARIABLES), ["--axes", "mkb", "--conjugate"]),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_answer(name, command):
    save, options = FILES[name]
    save(name)
    ended = command("zosga-precode", name, *LEVELS, *options, "--output", "out.npz")
    expected = wmmse(H, 10, 0.5)
    assert "5 channel(s), K = 4 users, M = 6 antennas" in ended.out
    assert f"{expected.sum_rate.mean():.6g}" in ended.out
    assert f"SNR {10 * np.log10(20 * np.mean(abs(H) ** 2)):.1f} dB" in ended.out
    np.testing.assert_allclose(np.load("out.npz")["precoder"], expected.precoder)


def test_dbm_weights_and_matlab_output(command):
    h = (1e-7 * channels(7, 6)).astype(np.complex64)
    np.save("h.npy", h)
    levels = ["--power-dbm", "30", "--noise-dbm", "-80", "--weights", "2"]
    assert command("zosga-precode", "h.npy", *levels, "--axes", "bm", "-o", "out.mat").code == 0
    stored, rate = loadmat("out.mat"), np.log2(1 + (abs(h) ** 2).sum(1, keepdims=True) / 1e-11)
    np.testing.assert_allclose(stored["rates"], rate, rtol=1e-4)
    np.testing.assert_allclose(stored["sum_rate"], 2 * rate, rtol=1e-4)
    assert stored["precoder"].shape == (7, 6, 1)


@pytest.mark.parametrize(
    ("stored", "axes", "is_matlab", "shape"),
    [
        ((7, 1, 9), "bm", False, (7, 1, 9)),
        ((7, 1, 9), "bk", False, (7, 9, 1)),
        ((2, 3), "mkb", True, (1, 3, 2)),
        ((7, 1, 2, 3, 1), "bkm", False, (7, 2, 3)),
        ((2, 7, 3, 5), "kbmb", False, (7, 5, 2, 3)),
    ],
)
def test_axes_of_length_one_may_be_left_out(stored, axes, is_matlab, shape):
    assert arrange(np.zeros(stored), axes, "km", is_matlab, "h", "--axes ").shape == shape


class LeavesATrace:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def with_nan():
    h = H.copy()
    h[3, 1, 2] = np.nan
    return h


def truncated(name):
    def save(path):
        FILES[name][0](path)
        Path(path).write_bytes(Path(path).read_bytes()[:1200])

    return name, save, FILES[name][1], "damaged"


@pytest.mark.parametrize(
    ("name", "save", "options", "message"),
    [
        ("h.npz", FILES["h.npz"][0], [], "h [5, 4, 6], other [4, 6]"),
        ("h.npz", FILES["h.npz"][0], ["--variable", "x"], "has no array x"),
        ("v5.mat", FILES["v5.mat"][0], [], "--axes kmb"),
        ("v73.mat", FILES["v73.mat"][0], [], "channel has shape [6, 4, 5]"),
        ("h.npy", FILES["h.npy"][0], ["--axes", "km"], "names 2 axes"),
        ("h.npy", FILES["h.npy"][0], ["--axes", "bkk"], "only b may repeat"),
        ("h.npy", FILES["h.npy"][0], ["--weights", "1,2"], "2 values for 4 users"),
        ("h.npy", FILES["h.npy"][0], ["--output", "out.csv"], ".npz or .mat"),
        ("h.npz", FILES["h.npz"][0], ["--output", "h.npz", "--overwrite"], "is the input file"),
        ("h.npy", lambda path: np.save(path, with_nan()), [], "the first at [3, 1, 2]"),
        ("h.mat", lambda path: savemat(path, {"h": with_nan()}), ["--axes", "bkm"], "(4, 2, 3), counting from 1"),
        ("h.npy", lambda path: np.save(path, np.array([LeavesATrace()])), [], "pickled"),
        ("h.npz", lambda path: np.savez(path, h=np.array([LeavesATrace()])), [], "pickled"),
        ("h.pt", lambda path: torch.save(LeavesATrace(), path), [], "pickled"),
        ("h.npy", lambda path: Path(path).write_bytes(pickle.dumps(LeavesATrace())), [], "pickled"),
        ("h.pt", lambda path: torch.save(torch.ones(1).expand(2**20, 2**10, 4), path), [], "past the limit of 2 GiB"),
        ("h.npy", lambda path: np.save(path, np.stack([H.real, H.imag], -1)), [], "real and imaginary parts"),
        ("h.csv", lambda path: Path(path).write_text("1,2"), [], "not of a known kind"),
        ("h.npy", lambda path: None, [], "is not a file"),
        *[truncated(name) for name in FILES],
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(name, save, options, message, command):
    save(name)
    ended = command("zosga-precode", name, *LEVELS, *options)
    assert ended.code == 1
    assert message in ended.err
    assert not Path("unpickled").exists()


def test_a_file_past_the_size_limit_is_refused_unread(command, monkeypatch):
    Path("h.npy").write_bytes(bytes(2000))
    monkeypatch.setattr(formats, "MOST_BYTES", 1000)
    assert "past the limit" in command("zosga-precode", "h.npy", *LEVELS).err


RECORDED = ["scenario=recorded", "scenario.power_dbm=30", "scenario.noise_dbm=30", "precision=double"]
LINKS = {"H_d": channels(10, 4, 6), "H_r": channels(10, 4, 3, seed=1), "G": channels(3, 6, seed=2)}


def test_recorded_links_are_learned_up_to_their_optimum(zosga):
    reflected, incoming = channels(1, 5), channels(5, 1, seed=1)
    np.savez("links.npz", H_r=reflected[None].repeat(10, 0), G=incoming)
    summary = zosga(*RECORDED, "scenario.file=links.npz", "method=zosga_adaptive", "steps=600").summary
    assert summary["sum_rate"]["mean"] == pytest.approx(
        np.log2(1 + (abs(reflected) @ abs(incoming)).item() ** 2), abs=0.02
    )


def test_learning_and_evaluation_see_different_samples(zosga):
    runs = []
    for changed in (slice(0), slice(8, None), slice(8)):
        direct = LINKS["H_d"].copy()
        direct[changed] *= 2
        np.savez("links.npz", **LINKS | {"H_d": direct})
        runs.append(zosga(*RECORDED, "scenario.file=links.npz").results)
    for name, same, different in (("theta", runs[1], runs[2]), ("initial_sum_rate", runs[2], runs[1])):
        np.testing.assert_array_equal(same[name], runs[0][name])
        assert (different[name] != runs[0][name]).all()


def test_recorded_links_from_matlab_and_from_separate_files(zosga, command):
    np.savez("links.npz", **LINKS)
    expected = zosga(*RECORDED, "scenario.file=links.npz")
    save_mat73("links.mat", {"hd": LINKS["H_d"].conj().T, "H_r": LINKS["H_r"].transpose(1, 2, 0)})
    np.save("g.npy", LINKS["G"])
    named = ["direct.variable=hd", "direct.axes=mkb", "direct.conjugate=true", "irs_user.axes=knb", "ap_irs.file=g.npy"]
    run = zosga(*RECORDED, "scenario.file=links.mat", *[f"scenario.{setting}" for setting in named])
    np.testing.assert_array_equal(run.results["theta"], expected.results["theta"])
    np.save("g.npy", 2 * LINKS["G"])
    assert "has changed" in command("zosga", f"resume={run.folder}", "steps=40").err


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"direct": LINKS["H_d"], "H_r": LINKS["H_r"], "G": LINKS["G"]}, "scenario.direct.variable"),
        (LINKS | {"G": LINKS["G"].T}, "do not fit"),
        (LINKS | {"H_d": LINKS["H_d"][:7]}, "do not fit"),
        ({"H_r": channels(10, 3), "G": channels(10, 3, 6)}, "scenario.irs_user.axes=kn"),
        ({"H_r": LINKS["H_r"][0], "G": LINKS["G"]}, "scenario.held_out"),
    ],
)
def test_doubtful_recordings_are_refused(links, message, command):
    np.savez("links.npz", **links)
    assert message in command("zosga", *RECORDED, "scenario.file=links.npz").err


def test_recorded_links_are_known_by_their_content(zosga, command):
    for name, scale in (("a", 1), ("moved", 1), ("other", 2)):
        np.savez(name, **LINKS | {"G": scale * LINKS["G"]})
    first = zosga(*RECORDED, "scenario.file=a.npz", "shards=2", "steps=2")
    assert command("zosga", f"resume={first.folder}", "+scenario.file=moved.npz", "steps=30").code == 0
    for name, code in (("a", 0), ("other", 1)):
        second = zosga(*RECORDED, f"scenario.file={name}.npz", "shards=2", "shard=1")
        assert command("zosga-report", first.folder, second.folder).code == code
