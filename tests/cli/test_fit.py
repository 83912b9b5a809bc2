"""`zosga-fit`, and the logs that it reads."""

import numpy as np
import pytest
from rigs import Rig

from zosga_torch.readers.power_log import Choices, read_power_log

RIG = Rig(1, 12, 2, direct=1, noise=0)
BITS = RIG.rng.integers(2, size=(120, 12))
BITS[:3, :5] = 0
POWERS = (20 * np.log10(abs(RIG.channel(BITS))) - 60).round(2)


def fields(bits, power, row=0):
    digits = "".join(map(str, bits))
    return {
        "digits": digits,
        "hex": f"{int(digits, 2):03x}",
        "HEX": f"{int(digits, 2):03X}",
        "short": hex(int(digits, 2)),
        "number": int(digits),
        "list": str(list(map(int, bits))),
        "spaced": " ".join(digits),
        "columns": ",".join(digits),
        "signs": ",".join(str(2 * bit - 1) for bit in bits),
        "degrees": ";".join(str(180 * bit) for bit in bits),
        "power": f"{power:.2f}",
        "comma": f"{power:.2f}".replace(".", ","),
        "watts": 10 ** (power / 10),
        "row": row,
        "time": 1714000000 + 3 * row,
        "angle": f"{np.sin(row):.3f}",
    }


def write(folder, head, line, encoding="utf-8", end="\n"):
    rows = [line.format(**fields(bits, power, row)) for row, (bits, power) in enumerate(zip(BITS, POWERS, strict=True))]
    (folder / "log.csv").write_bytes(end.join([*head.splitlines(), *rows, ""]).encode(encoding))
    return folder / "log.csv"


NAMES = ",".join(f"e{n}" for n in range(12))


@pytest.mark.parametrize(
    ("head", "line", "notation", "choices"),
    [
        ("N; Pattern; Power", "{row};0x{hex};{power};", "0x{hex}", {}),
        ("", "{power},0x{HEX}", "0x{HEX}", {}),
        ("Messung, 30 °C\n\nZeit;Muster;Pegel", "{time};{digits};{comma}", "{digits}", {}),
        ("", "{digits} {comma}", "{digits}", {}),
        ("# bits power", "  {digits}   {power} ", "{digits}", {}),
        ("", '"{digits}","{comma}"', "{digits}", {}),
        ("time\tbits\tRSSI (dBm)\tangle", "2026-01-01 10:00:00\t0b{digits}\t{power} dBm\t{angle}", "0b{digits}", {}),
        ("setting,rx", '"{list}",{power}', "{list}", {}),
        ("setting,rx", "{spaced},{power}", "{spaced}", {}),
        ("pattern,a,label,power", "{digits},{angle},50 % duty,{power}", "{digits}", {}),
        ("pattern,rx1 (dBm),rx2 (dBm)", "{digits},{angle},{power}", "{digits}", {"power": "rx2 (dBm)"}),
        ("", "{hex}|{power}|{angle}", "{hex}", {"power": "2"}),
        ("", "{short},{power}", "0x{hex}", {"elements": 12}),
        ("", "{number},{power}", "{digits}", {"elements": 12}),
        (f"rx,{NAMES},tx power,power", "1,{columns},5,{power}", "{columns}", {}),
        (",".join(map(str, range(13))), "{columns},{power}", "{columns}", {}),
        ("", "{power},{signs}", "{signs}", {}),
        ("", "1,{columns},{power}", "{columns}", {"setting": "2:13"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_log_is_read_as_labs_save_it_and_a_setting_is_written_back_alike(head, line, notation, choices, tmp_path):
    log = read_power_log(write(tmp_path, head, line), Choices(**choices))
    np.testing.assert_array_equal(log.settings, BITS)
    np.testing.assert_array_equal(log.powers, POWERS)
    assert [log.notation.write(bits) for bits in BITS] == [notation.format(**fields(bits, 0)) for bits in BITS]


@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "\r\n")])
def test_any_encoding_and_end_of_line_will_do(encoding, end, tmp_path):
    log = read_power_log(write(tmp_path, "Größe\n", "{degrees};{comma}", encoding, end), Choices())
    np.testing.assert_array_equal(log.settings, BITS)


@pytest.mark.parametrize("notation", ["0x{hex}", "{digits}"])
def test_two_bits_make_one_element_of_four_levels(notation, tmp_path):
    log = read_power_log(write(tmp_path, "", notation + ",{power}"), Choices(levels=4))
    np.testing.assert_array_equal(log.settings, 2 * BITS[:, 0::2] + BITS[:, 1::2])
    assert log.notation.write(log.settings[7]) == notation.format(**fields(BITS[7], 0))


@pytest.mark.parametrize(
    ("head", "message"),
    [("bits,power_mW", "say --linear"), ("bits,path_loss_db", "say --loss"), ("bits,tx_power,level", "could each be")],
)
def test_a_heading_that_says_something_else_than_a_received_power_in_db_is_asked_about(head, message, tmp_path):
    path = write(tmp_path, head, "{digits},{angle},{power}" if "tx" in head else "{digits},{power}")
    with pytest.raises(ValueError, match=message):
        read_power_log(path, Choices())
    if "loss" in head:
        np.testing.assert_array_equal(read_power_log(path, Choices(loss=True)).powers, -POWERS)


def test_a_broken_first_row_does_not_pass_for_a_heading(tmp_path):
    with pytest.warns(UserWarning, match="line 2 .* is left out"):
        read_power_log(write(tmp_path, "bits,power\n010101010101,-4O.5", "{digits},{power}"), Choices())


def test_a_missing_reading_and_a_repeated_heading_are_left_out(tmp_path):
    path = write(tmp_path, "bits,power", "{digits},{power}")
    path.write_text(path.read_text() + "bits,power\n010101010101,NaN\n0101\n")
    with pytest.warns(UserWarning, match="left out 2 line.* first line 123"):
        np.testing.assert_array_equal(read_power_log(path, Choices()).powers, POWERS)


@pytest.mark.parametrize(
    ("line", "tail", "flags", "message"),
    [
        ("{digits},{power},{angle}", "", [], "columns 2, 3 could each be the power; name it with --power"),
        ("{digits},{comma}", "", [], "could each be"),
        ("{digits},0x{hex},{power}", "", [], "--setting COLUMN"),
        ("1,{columns},{power}", "", [], "--setting FIRST:LAST"),
        ("{short},{power}", "", [], "leading zeros were dropped"),
        ("{digits},{power}", "0101,-50\n", [], "line 121 of log.csv: the setting has 4 digits"),
        ("{digits},{power}", "010101010101,error\n", [], "line 121 of log.csv: the power 'error'"),
        ("{digits},{power}", "010101010102,-50\n", [], "--levels"),
        ("{digits},{power}", "", ["--power", "rssi"], "names no one column"),
        ("{digits},{power}", "", ["--shape", "4x4"], "does not hold the log's 12 elements"),
        ("{digits},{power}", "", ["-o", "log.csv"], "another file"),
        ("{digits},{power}", "010101010101,-999\n", [], "line 121 is -999"),
        ("{digits},{watts}", "", [], "say --linear"),
        ("{power}", "", [], "does not look like a log"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_asks_where_a_log_is_ambiguous_or_broken(line, tail, flags, message, command, tmp_path):
    path = write(tmp_path, "", line)
    path.write_text(path.read_text() + tail)
    ended = command("zosga-fit", "log.csv", *flags)
    assert ended.code == 1
    assert message in ended.err


@pytest.mark.parametrize(
    ("line", "flags"), [("0x{hex};{comma}", ["--shape", "3x4"]), ("0x{hex},{watts}", ["--linear"])]
)
@pytest.mark.renders
@pytest.mark.sampled(2)
def test_it_prints_the_best_setting_in_the_logs_notation_and_draws_the_fit(line, flags, command, tmp_path):
    ended = command("zosga-fit", write(tmp_path, "", line), *flags)
    assert ended.code == 0, ended.err
    lines = {line[:16].strip(): line[16:] for line in ended.out.splitlines()}
    best = np.array(list(f"{int(lines['best setting'], 16):012b}"), int)
    assert RIG.loss_db(best)[0] == pytest.approx(0, abs=1e-9)
    assert float(lines["expected power"].split()[0]) == pytest.approx(
        20 * np.log10(RIG.best_amplitude()[0]) - 60, abs=0.05
    )
    assert (tmp_path / "log_fit.png").read_bytes().startswith(b"\x89PNG")


def write_s21(folder, head, line):
    s21 = 10 ** (POWERS / 20) * np.exp(1j * np.arange(len(POWERS)))
    rows = [line.format(s=s, size=abs(s), **fields(bits, 0)) for s, bits in zip(s21, BITS, strict=True)]
    (folder / "log.csv").write_text("\n".join([*head.splitlines(), *rows]))
    return folder / "log.csv"


@pytest.mark.parametrize(
    ("head", "line", "choices", "refused"),
    [
        ("bits,abs_s21", "{digits},{size}", Choices(magnitude=True), [Choices(), Choices(linear=True)]),
        ("", "{digits},{size}", Choices(magnitude=True), [Choices(), Choices(power="2")]),
        ("bits,re,im", "{digits},{s.real},{s.imag}", Choices(power="re:im"), [Choices(), Choices(power="re")]),
        ("", "{digits},{s.real},{s.imag}", Choices(power="2:3"), [Choices(power="3")]),
        ("bits,mag,phase", "{digits},{size},{angle}", Choices(power="mag", magnitude=True), [Choices(power="2:3")]),
    ],
)
def test_a_magnitude_and_a_complex_s21_are_read_and_never_taken_for_db(head, line, choices, refused, tmp_path):
    path = write_s21(tmp_path, head, line)
    np.testing.assert_allclose(read_power_log(path, choices).powers, POWERS)
    for wrong in refused:
        with pytest.raises(ValueError, match=r"--magnitude|RE:IM|only the magnitude"):
            read_power_log(path, wrong)


@pytest.mark.parametrize(
    ("line", "setting", "copies", "written"),
    [
        ("0x{hex[0]},0x{hex[1]}{hex[2]},{power}", "1:2", 1, "0xf,0xff"),
        ("{digits},{digits},{power}", "1:2", 2, "111111111111,111111111111"),
        ("!0x{hex},{power}", None, 1, "0xfff"),
    ],
)
def test_a_setting_may_be_spread_over_boards_or_follow_a_serial_prefix(line, setting, copies, written, tmp_path):
    log = read_power_log(write(tmp_path, "", line), Choices(setting=setting))
    np.testing.assert_array_equal(log.settings, np.tile(BITS, copies))
    assert log.notation.write(np.ones(12 * copies, int)) == written
