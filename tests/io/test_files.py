"""zosga-precode on files of the kinds that users have."""

import pickle
import re
import zipfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import torch
from matlab_files import append_object, cell, save_mat73, structs
from reference import channels
from scipy import sparse
from scipy.io import loadmat, savemat

from zosga_torch import power_control, wmmse, wmmse_mimo
from zosga_torch.readers import formats
from zosga_torch.readers.array_file import ArrayFile
from zosga_torch.readers.axes import Axes

H = channels(5, 4, 6)
LEVELS = ["--power", "10", "--noise", "0.5"]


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


def skip_if_torch_is_unsafe_for(name):
    if name.endswith(".pt") and torch.__version__ < "2.10":
        pytest.skip("this torch reads no .pt file")


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_answer(name, command):
    skip_if_torch_is_unsafe_for(name)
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
    ("saved", "axes", "is_matlab", "shape"),
    [
        ((7, 1, 9), "bm", False, (7, 1, 9)),
        ((7, 1, 9), "bk", False, (7, 9, 1)),
        ((2, 3), "mkb", True, (1, 3, 2)),
        ((7, 1, 2, 3, 1), "bkm", False, (7, 2, 3)),
        ((2, 7, 3, 5), "kbmb", False, (7, 5, 2, 3)),
    ],
)
def test_axes_of_length_one_may_be_left_out(saved, axes, is_matlab, shape):
    array, axes = np.zeros(saved), Axes(axes, "km", "--axes ")
    assert axes.arrange(array, axes.letters("h", formats.Stored(array), is_matlab)).shape == shape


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
        ("h.npy", FILES["h.npy"][0], ["--axes", "bkx"], "must name each stored axis"),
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
        (
            "h.npy",
            lambda path: np.save(path, np.stack([H.real, H.imag], -1)),
            [],
            "--axes bkmp for its axis of length 2",
        ),
        ("h.xlsx", lambda path: Path(path).write_text("1,2"), [], "not of a known kind"),
        ("h.npy", lambda path: None, [], "is not a file"),
        *[truncated(name) for name in FILES],
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(name, save, options, message, command):
    skip_if_torch_is_unsafe_for(name)
    save(name)
    ended = command("zosga-precode", name, *LEVELS, *options)
    assert ended.code == 1
    assert message in ended.err
    assert not Path("unpickled").exists()


def test_a_file_past_the_size_limit_is_refused_unread(command, monkeypatch):
    Path("h.npy").write_bytes(bytes(2000))
    monkeypatch.setattr(formats, "MOST_BYTES", 1000)
    assert "past the limit" in command("zosga-precode", "h.npy", *LEVELS).err


def precoded(command, name, *options):
    ended = command("zosga-precode", name, *LEVELS, *options, "-o", "out.npz", "--overwrite")
    assert ended.code == 0, ended.err
    return np.load("out.npz")["precoder"], ended.out


def refusal(command, name, *options):
    ended = command("zosga-precode", name, *LEVELS, *options)
    assert (ended.code, ended.out) == (1, "")
    return ended.err


EXPECTED = wmmse(H, 10, 0.5).precoder
MATLAB = pytest.mark.parametrize(
    "save", [savemat, save_mat73, partial(savemat, do_compression=True)], ids=["v5", "v7.3", "v7"]
)


@MATLAB
def test_cells_and_structs_are_read_by_matlabs_names(save, command):
    grid = cell([H[0], H[1], H[2], H[3]], (2, 2))
    variables = {
        "H": cell(H),
        "pos": np.ones((4, 3)),
        "s": {"H": H, "in": {"c": cell([1.0, H[1], grid])}},
        "t": structs("H", H),
    }
    save("h.mat", variables)
    message = refusal(command, "h.mat")
    assert all(
        name in message for name in ("H [5, 4, 6]", "pos [4, 3]", "s.H [5, 4, 6]", "s.in.c{2} [4, 6]", "t.H [5, 4, 6]")
    )
    for options, expected in [
        (["H"], EXPECTED),
        (["H", "--axes", "km"], EXPECTED),
        (["H{2}"], EXPECTED[1]),
        (["s.H", "--axes", "bkm"], EXPECTED),
        (["s.in.c{2}"], EXPECTED[1]),
        (["s.in.c{3}{1,2}"], EXPECTED[2]),
        (["s.in.c{3}"], EXPECTED[[[0, 2], [1, 3]]]),
        (["t(3).H"], EXPECTED[2]),
        (["t.H"], EXPECTED),
        (["s(1).H", "--axes", "bkm"], EXPECTED),
    ]:
        np.testing.assert_allclose(precoded(command, "h.mat", "--variable", *options)[0], expected, err_msg=options[0])
    for name in ("H{0}", "H{6}", "H(1)", "s.G", "s"):
        assert f"has no array {name}" in refusal(command, "h.mat", "--variable", name)


@MATLAB
def test_a_structs_channel_is_chosen_over_a_scalar_and_a_cell_of_vectors_is_asked_about(save, command):
    save("h.mat", {"s": {"H": H}, "N": 20.0})
    np.testing.assert_allclose(precoded(command, "h.mat", "--axes", "bkm")[0], EXPECTED)
    save("h.mat", {"h": cell(H[0, :, None])})
    assert "name its axes" in refusal(command, "h.mat")
    np.testing.assert_allclose(precoded(command, "h.mat", "--axes", "km")[0], EXPECTED[0])


def test_nothing_is_chosen_while_something_unread_could_be_the_channel(command):
    savemat("h.mat", {"H": sparse.csc_array(H[0]), "pos": np.ones((4, 3))})
    assert "H (a sparse matrix, which is not read), pos [4, 3]" in refusal(command, "h.mat")
    np.savez("h.npz", H=np.array([H[0], H[0, :2]], object), N=20)
    assert "H (pickled objects" in refusal(command, "h.npz")
    savemat("h.mat", {"pos": np.ones((4, 3))})
    append_object("h.mat", "T", "table")
    assert "T (a table" in refusal(command, "h.mat")
    savemat("h.mat", {"s": {"H": sparse.csc_array(H[0]), "estimate": H[0]}})
    assert "s.H (a sparse matrix" in refusal(command, "h.mat")
    np.savez("h.npz", H=np.rec.fromarrays([H.real, H.imag], names="Re,Im"), estimate=H)
    assert "H (records" in refusal(command, "h.npz")
    savemat("h.mat", {"h": H[0, :1].real, "pos": np.ones((4, 3))})
    assert "pos [4, 3], h [1, 6]" in refusal(command, "h.mat")


def test_strings_tables_and_odd_headers_are_no_damage(command):
    savemat("h.mat", {"H": H[0]})
    append_object("h.mat", "note", "string")
    append_object("h.mat", "results", "table")
    np.testing.assert_allclose(precoded(command, "h.mat")[0], EXPECTED[0])
    save_mat73("h.mat", {"H": H[0]}, version="7.0")
    np.testing.assert_allclose(precoded(command, "h.mat")[0], EXPECTED[0])
    savemat("h.mat", {"H": H[0]}, format="4")
    np.testing.assert_allclose(precoded(command, "h.mat")[0], EXPECTED[0])


@pytest.mark.parametrize(
    "names", ["H_re H_im", "real imag", "Hr Hi", "realH imagH", "h_real_train h_imag_train", "I Q"]
)
def test_parts_that_were_saved_apart_are_joined(names, command):
    real, imaginary = names.split()
    np.savez("h.npz", **{imaginary: H.imag, real: H.real})
    np.save(f"{real}.npy", H.real)
    np.save(f"{imaginary}.npy", H.imag)
    for name in ("h.npz", f"{real}.npy", f"{imaginary}.npy"):
        precoder, said = precoded(command, name)
        np.testing.assert_allclose(precoder, EXPECTED)
        assert f"joined {real} and {imaginary}" in said


def test_any_two_real_arrays_can_be_joined_by_name(command):
    np.savez("h.npz", a=H.real, b=H.imag)
    assert "several arrays" in refusal(command, "h.npz")
    np.testing.assert_allclose(precoded(command, "h.npz", "--variable", "a+b")[0], EXPECTED)


@pytest.mark.parametrize(("axis", "axes"), list(enumerate(["pbkm", "bpkm", "bkpm", "bkmp"])))
def test_a_real_axis_of_length_two_is_the_users_to_name(axis, axes, command):
    np.save("h.npy", np.stack([H.real, H.imag], axis))
    assert f"--axes {axes} " in refusal(command, "h.npy")
    np.testing.assert_allclose(precoded(command, "h.npy", "--axes", axes)[0], EXPECTED)
    np.save("h.npy", H.real[0, :2])
    assert "length 2 of a real array" in refusal(command, "h.npy", "--axes", "kp")


def test_named_axes_overrule_the_default_and_repeated_letters_merge(command):
    np.save("h.npy", H.transpose(1, 2, 0)[:, None])  # DeepMIMO's order
    np.testing.assert_allclose(precoded(command, "h.npy", "--axes", "kmb")[0], EXPECTED)
    np.save("h.npy", H[0].T.reshape(3, 2, 4))
    np.testing.assert_allclose(precoded(command, "h.npy", "--axes", "mmk")[0], EXPECTED[0])


def table(separator=",", number="{0.real!r}{0.imag:+}i", start="", end="\n"):
    return start + "".join(separator.join(number.format(complex(x)) for x in row) + end for row in H[0])


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table(end=" #a user\n").encode(),
        table(" ", " ({0.real!r}{0.imag:+}j)", "# from NumPy\n").encode(),
        table("   ", "{0.real!r} + {0.imag!r}i").replace("+ -", "- ").encode(),
        table(";", start="Kanäle\r\n;;\r\na;b;c;d;e;f\r\n", end=";\r\n").replace(".", ",").encode("utf-8-sig"),
        table(",", '"{0.real!r}{0.imag:+}i"').replace(".", ",").encode(),
        table("\t").replace("-", "\u2212").encode("utf-16"),
    ],
)
def test_a_text_table_is_read_as_its_writer_meant(content, command):
    Path("h.csv").write_bytes(content)
    np.testing.assert_allclose(precoded(command, "h.csv")[0], EXPECTED[0])
    np.testing.assert_allclose(precoded(command, "h.csv", "--axes", "bm")[0], wmmse(H[0, :, None], 10, 0.5).precoder)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1+2i,3+4i\n5+6i\n", "line 2 of h.csv has 1 numbers"),
        pytest.param('# "' + "x" * 200_000 + '"\n1+2i,3+4i\n', "h.csv is no table", id="a heading too long for csv"),
        ("1+2i,3+4i\n5+6i,oops\n", "line 2 of h.csv has 'oops'"),
        ("1+2i,3+4i\n#N/A,1+1i\n5+6i,7+8i\n", "line 2 of h.csv has '#N/A'"),
        ("#N/A,#N/A\n1+2i,3+4i\n", "line 1 of h.csv has '#N/A'"),
        ("1+2i;#DIV/0!\n5+6i;#WERT!\n", "line 1 of h.csv has '#DIV/0!'"),
        ("1+2i 3+4i\n#VALUE! 1+1i\n", "line 2 of h.csv has '#VALUE!'"),
        ("1+2i,3+4i\n#####,1+1i\n", "line 2 of h.csv has '#####'"),
        ("0.5 0.1 1.#INF\n0.5 0.1 0.3\n", "line 1 of h.csv has '1.#INF'"),
        ("0.5,0.1,(0.3)\n0.5,0.1,0.4\n", "line 1 of h.csv has '(0.3)'"),
        ("0.5,0.1,30%\n0.5,0.1,40%\n", "line 1 of h.csv has '30%'"),
        ("a1_dB,a2_dB,a3_dB\n-60,-61.5,-70\n-63,-62,-71\n-65,-66,-67\n", "the heading 'a1_dB'"),
        ("# gaindBm phase other\n-60 1.5 -70\n", "the heading"),
        ("level (dB);b;c\n-60;1.5;-70\n", "the heading 'level (dB)'"),
        ("re,im,time\n0.5,0.1,0.7\n", "headings name real and imaginary parts"),
        ("S21 Log Mag (dB),S21 Phase in deg\n-10.1,20\n-20.5,-60\n", "the heading 'S21 Log Mag (dB)'"),
        ("gain,phase\nant1,ant1\n# a\n# b\n-10.1,20\n-20.5,-60\n", "the heading 'phase'"),
        ("# gain_dB,phase_deg\n-10.1 20\n-20.5 -60\n", "the heading 'gain_dB'"),
        ("0.1+1i;0.3\n#Н/Д;0.2\n0.1+1i;0.4\n", "line 2 of h.csv has '#Н/Д'"),
        ("0.1+1i 0.3 #N/A\n0.1+1i 0.4 #N/A\n", "has '#N/A'"),
        ("0.1+1i;0.3\n0.1+1i;10²\n", "line 2 of h.csv has '10²'"),
        ("1+2i,,3+4i\n", "line 1 of h.csv has ''"),
        ("1+2x,3+4x\n5+6i,7+8i\n", "line 1 of h.csv has '1+2x'"),
        (table(start="0,1,2,3,4,5\n"), "as labels do"),
        ("0,0.5+1i\n1,2+3i\n2,1-1i\n", "first column"),
        ("1,234;2,500;3,100\n", "decimals or thousands"),
        ("0.1,0.2,0.3,0.4\n" * 3, "If it holds complex numbers"),
        ("0.3 +1.2i 0.5 -0.2i\n0.1 +2i 0.7 -0.4i\n", "real and imaginary in turn"),
    ],
)
def test_a_doubtful_table_is_refused(content, message, command):
    Path("h.csv").write_text(content, encoding="utf-8")
    assert message in refusal(command, "h.csv")


@pytest.mark.parametrize("noise", ["--noise 1e-3 0.01 .1 1", "--noise-dbm 0,10,20,30", "--noise-dbm -0e0 10 20 30"])
def test_every_printed_rate_follows_each_users_noise_and_weight(noise, command):
    np.save("h.npy", H)
    levels = ["--power-dbm", "40", "--weights", "1", "2,3", "4", *noise.split()]
    ended = command("zosga-precode", "--init", "matched", *levels, "h.npy")
    printed, noise = dict(map(str.split, ended.out.splitlines()[-4:])), np.array([1e-3, 0.01, 0.1, 1])
    directions = {
        "wmmse": lambda h, g: reference.wmmse(h, 10, noise, np.arange(1, 5), g.conj().T),
        "matched_filter": lambda h, g: g.conj().T,
        "zero_forcing": lambda h, g: np.linalg.pinv(g),
        "regularized_zero_forcing": lambda h, g: g.conj().T @ np.linalg.inv(g @ g.conj().T + 0.4 * np.eye(4)),
    }
    for name, direction in directions.items():
        beams = [direction(h, h / np.sqrt(noise)[:, None]) for h in H]
        rates = [reference.rates(h, w * 10**0.5 / np.linalg.norm(w), noise) for h, w in zip(H, beams, strict=True)]
        assert float(printed[name]) == pytest.approx(np.mean(rates, 0) @ np.arange(1, 5), rel=1e-5)
    assert "3 values for 4 users" in command("zosga-precode", "h.npy", "--power", "1", "--noise", "1,2,3").err


def test_an_unsafe_torch_reads_no_pt_file(command, monkeypatch):
    torch.save(torch.tensor(H), "h.pt")
    monkeypatch.setattr(torch, "__version__", "2.9.1+cpu")
    assert "CVE-2026-24747" in refusal(command, "h.pt")


@pytest.mark.slow
def test_the_other_problems_are_offered_too(command):
    h = channels(5, 3, 2, 6)
    np.save("h.npy", h.transpose(2, 3, 1, 0))
    several = ["--transmitters", "0,0,1,1,2,2", "--serving", "0,1+2,2", "--power", "1", "2", "3"]
    ended = command("zosga-precode", "h.npy", "--noise", "0.5", "--axes", "rmkb", *several, "-o", "v.npz")
    serving = [[1, 0, 0], [0, 1, 0], [0, 1, 1]]
    expected = wmmse_mimo(h, [1, 2, 3], 0.5, transmitters=[0, 0, 1, 1, 2, 2], serving=serving)
    np.testing.assert_allclose(np.load("v.npz")["precoder"], expected.precoder)
    assert "K = 3 users, R = 2 antennas each, M = 6 antennas" in ended.out
    np.save("h.npy", H)
    np.testing.assert_allclose(
        precoded(command, "h.npy", "--transmitters", "each")[0], wmmse(H, 10, 0.5, transmitters=range(6)).precoder
    )
    np.save("h.npy", H[..., :4].transpose(0, 2, 1))
    scalar = ["h.npy", *LEVELS, "--axes", "btk", "--init", "best", "--power-control"]
    assert command("zosga-precode", *scalar, "amplitudes", "-o", "p.npz").code == 0
    np.testing.assert_allclose(
        np.load("p.npz")["power"], power_control(abs(H[..., :4]) ** 2, 10, 0.5, init="best").power
    )
    assert "say --power-control amplitudes" in command("zosga-precode", *scalar, "gains").err


@pytest.mark.parametrize(
    "above", ["# SNR 10 dB", "Channels at 10 dB", "a,b,c", "### NOTE! ###", "#N/A is not used", "% 1,2,3"]
)
def test_titles_and_comments_stay_what_they_are(above, command):
    np.savetxt("h.csv", H.real[0, :3, :3], delimiter=",", header=above, comments="", footer="# 50% done")
    expected = wmmse(H.real[0, :3, :3], 10, 0.5).precoder
    np.testing.assert_allclose(precoded(command, "h.csv", "--parts", "real")[0], expected)


@pytest.mark.parametrize(
    ("h", "options"),
    [
        (channels(5, 3, 4, 6), ["--axes", "bbkm"]),
        (channels(10, 2, 6).real, ["--parts", "real"]),
        (channels(4, 2).real, ["--parts", "real"]),
    ],
)
def test_four_axes_and_real_arrays_are_not_guessed_at(h, options, command):
    np.save("h.npy", h)
    assert options[0] in refusal(command, "h.npy")
    np.testing.assert_allclose(precoded(command, "h.npy", *options)[0], wmmse(h, 10, 0.5).precoder)


def test_arrays_in_structs_and_ragged_cells_are_asked_about(command):
    savemat("h.mat", {"H": H[0], "setup": {"positions": np.ones((4, 3))}})
    assert "holds several arrays; choose with --variable" in refusal(command, "h.mat")
    savemat("h.mat", {"packets": np.array([H[0, :1], H[0], H[1]], object)})
    assert "entries of packets that differ in shape" in refusal(command, "h.mat", "--variable", "packets")


def test_a_variable_for_each_user_is_stacked(command):
    savemat("h.mat", {"h1": H[:, 0].T, "h2": H[:, 1].T, "c": cell([H[:, 2].T, H[0]], (1, 2))})
    for names, users in (("h1,h2", [0, 1]), ("h2, c{1,1},h1", [1, 2, 0])):
        precoder, _ = precoded(command, "h.mat", "--variable", names, "--axes", "kmb")
        np.testing.assert_allclose(precoder, wmmse(H[:, users], 10, 0.5).precoder)
    np.savez("h.npz", h1=H[:, 0].T, h2=H[:, 1].T, other=H[0])
    assert "such as --axes kbm" in refusal(command, "h.npz", "--variable", "h1,h2")
    assert "h1 [6, 5], other [4, 6]" in refusal(command, "h.npz", "--variable", "h1,other")
    assert "has no array h1,h3" in refusal(command, "h.npz", "--variable", "h1,h3")


def test_an_archive_may_hold_text_too(command):
    np.savez("h.npz", h=H, note="measured")
    with zipfile.ZipFile("h.npz", "a") as archive:
        archive.writestr("README.txt", "measured in the hall")
        archive.writestr("notes/", "")
    np.testing.assert_allclose(precoded(command, "h.npz")[0], EXPECTED)


def test_soft_links_are_followed_within_the_file(command):
    with h5py.File("other.h5", "w") as file:
        file["h"] = 2 * H
    with h5py.File("h.h5", "w") as file:
        file["day1/h"] = H
        for name, target in {"H": "/day1/h", "latest": "day1", "day1/near": "./h", "loop": "/loop"}.items():
            file[name] = h5py.SoftLink(target)
    for options in ([], ["--variable", "H"], ["--variable", "/latest/near"]):
        np.testing.assert_allclose(precoded(command, "h.h5", *options)[0], EXPECTED)
    with h5py.File("h.h5", "a") as file:
        file["outside"], file["through"] = h5py.ExternalLink("other.h5", "/"), h5py.SoftLink("/outside/h")
    for name in ("loop", "through", "H/more"):
        assert f"has no array {name}" in refusal(command, "h.h5", "--variable", name)


@pytest.mark.parametrize(("reached", "count"), [([0, 0, 0, 0], "20 of 20"), ([1, 0, 0, 1], "10 of 20")])
def test_users_without_a_channel_are_counted_and_not_blamed_on_units(reached, count, command):
    np.save("h.npy", np.ones((5, 4, 6), complex) * np.array(reached)[:, None])
    ended = command("zosga-precode", "h.npy", *LEVELS)
    assert (ended.code, f"{count} users" in ended.err, "units" in ended.err) == (0, True, False)
    assert ("SNR 13.0 dB" in ended.out) == any(reached)


POLAR = {
    "magnitude_radians": (abs(H), np.angle(H)),
    "magnitude_degrees": (abs(H), np.angle(H, deg=True)),
    "db_radians": (20 * np.log10(abs(H)), np.angle(H)),
    "db_degrees": (20 * np.log10(abs(H)), np.angle(H, deg=True)),
    "real_imag": (H.real, H.imag),
}


@pytest.mark.parametrize("parts", POLAR)
def test_an_axis_splits_into_halves_or_alternating_parts(parts, command):
    np.save("halves.npy", np.concatenate(POLAR[parts], -1))
    np.save("alternating.npy", np.stack(POLAR[parts], -1).reshape(5, 4, 12))
    np.testing.assert_allclose(precoded(command, "halves.npy", "--axes", "bk(pm)", "--parts", parts)[0], EXPECTED)
    np.testing.assert_allclose(precoded(command, "alternating.npy", "--axes", "bk(mp)", "--parts", parts)[0], EXPECTED)


def test_a_real_channel_and_doubtful_parts_must_be_named(command):
    np.save("h.npy", np.concatenate([H.real, H.imag], -1))
    for options in ([], ["--axes", "bkm"]):
        assert re.search(
            r"'bk\(pm\)'.*'bk\(mp\)'.*magnitude_radians.*--parts real$", refusal(command, "h.npy", *options)
        )
    assert "leave out --parts real" in refusal(command, "h.npy", "--axes", "bk(pm)", "--parts", "real")
    assert "finds a magnitude of -" in refusal(command, "h.npy", "--axes", "bk(pm)", "--parts", "magnitude_radians")
    assert "may split one axis" in refusal(command, "h.npy", "--axes", "b(km)", "--parts", "real")
    np.save("h.npy", np.concatenate(POLAR["magnitude_degrees"], -1))
    assert "may be magnitudes and phases" in refusal(command, "h.npy", "--axes", "bk(pm)")
    with pytest.warns(UserWarning, match="you may mean --parts magnitude_degrees"):
        precoded(command, "h.npy", "--axes", "bk(pm)", "--parts", "magnitude_radians", "--init", "best")


def test_the_command_reaches_the_capacity_of_one_user_at_high_snr(command):
    np.save("h.npy", h := channels(20, 1, 4, 4))
    ended = command("zosga-precode", "h.npy", "--axes", "bkrm", "--power", "1000", "--noise", "1")
    capacity = np.mean([reference.water_filling(np.linalg.svd(one[0])[1] ** 2, 1000) for one in h])
    assert float(dict(map(str.split, ended.out.splitlines()[-2:]))["wmmse"]) == pytest.approx(capacity, rel=1e-5)


@pytest.mark.parametrize("compresses", [False, True])
def test_a_logical_array_is_no_candidate(compresses, command):
    savemat(
        "h.mat",
        {"mask": np.eye(4, dtype=bool), "H": H[0], "is_served": np.ones((2, 3, 4), bool)},
        do_compression=compresses,
    )
    np.testing.assert_allclose(precoded(command, "h.mat")[0], EXPECTED[0])


def test_an_entry_that_cannot_be_converted_spoils_no_other(command):
    skip_if_torch_is_unsafe_for("h.pt")
    torch.save({"H": torch.tensor(H), "weights": torch.zeros(4, 4, dtype=torch.float8_e4m3fn)}, "h.pt")
    np.testing.assert_allclose(precoded(command, "h.pt", "--variable", "H")[0], EXPECTED)


def test_long_lines_are_read_and_a_header_that_lies_is_refused(command):
    np.savetxt("h.txt", h := channels(2, 2600))
    np.testing.assert_allclose(ArrayFile(Path("h.txt")).load("h").array, h)
    with open("h.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (2**30, 2**12)})
    assert "damaged" in refusal(command, "h.npy")


def test_the_limit_counts_what_a_compressed_file_unpacks_to(command, monkeypatch):
    monkeypatch.setattr(formats, "MOST_BYTES", 10_000)
    np.savez_compressed("h.npz", h=np.zeros((100, 100)))
    savemat("h.mat", {"s": {"H": np.zeros((100, 100))}}, do_compression=True)
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("h", (100, 100), float)
    for name in ("h.npz", "h.mat", "h.h5"):
        assert "unpacked, takes" in refusal(command, name)
