"""`zosga-fit`: a model, and the best setting, from a log of settings and received powers."""

import argparse
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from zosga_torch.checks import InputError, require_count
from zosga_torch.cli.errors import prepare_output, short_errors
from zosga_torch.readers.power_log import Choices, PowerLog, read_power_log

if TYPE_CHECKING:
    from zosga_torch.power.log_fit import PowerModel

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
MOST_ELEMENTS_FLAG = 2**16


def _shape(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)\s*[x×,]\s*(\d+)", text.strip(" []()"), re.IGNORECASE)
    if not match:
        raise argparse.ArgumentTypeError(f"give ROWSxCOLUMNS, such as 16x16; got {text!r}")
    return int(match[1]), int(match[2])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="zosga-fit",
        description="Fit a model to a log of a surface's settings and the received power in dB. Print the best "
        "setting, the power to expect there, and the error on rows that were held out.",
        epilog="A COLUMN is a heading, or a number from 1. Example: zosga-fit log.csv --shape 16x16",
    )
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="a text file with one row for each reading, in the order of measuring")
    add("--setting", metavar="COLUMN", help="where the setting is; FIRST:LAST for a column for each element or board")
    add("--power", metavar="COLUMN", help="where the received power is; RE:IM for a complex S21")
    add("--notation", choices=("hex", "digits"), help="of a setting in one column")
    add("--levels", type=int, metavar="L", help="of each element, such as 4 for two bits (default for hex: 2)")
    add("--elements", type=int, metavar="N", help="their number, where leading zeros were dropped")
    add("--shape", type=_shape, metavar="ROWSxCOLUMNS", help="of the surface, row by row; it tries coupling too")
    unit = parser.add_mutually_exclusive_group().add_argument
    unit("--linear", action="store_true", help="the readings are powers in watts or the like, and not in dB")
    unit("--magnitude", action="store_true", help="the readings are amplitudes, such as |S21| or volts")
    add("--loss", action="store_true", help="the log has a loss, so lower is better; it is shown as a gain")
    add("-o", "--output", type=Path, metavar="FIGURE", help="a .png, .pdf or .svg (default: LOG's name + _fit.png)")
    return parser


def _check(arguments: argparse.Namespace, figure: Path) -> None:
    if arguments.levels is not None:
        require_count("--levels", arguments.levels, least=2, most=256)
    if arguments.elements is not None:
        require_count("--elements", arguments.elements, most=MOST_ELEMENTS_FLAG)
    if figure.suffix.lower() not in FIGURE_SUFFIXES or figure.resolve() == arguments.log.resolve():
        raise InputError(f"--output must be another file, ending in one of {', '.join(FIGURE_SUFFIXES)}; got {figure}")


def _in_the_logs_words(message: object, log: PowerLog) -> str:
    text = re.sub(r"power_db\[(\d+)\]", lambda row: f"line {log.line_numbers[int(row[1])]}", str(message))
    return text.replace("give 10 · log10 of", "say --linear or --magnitude, or give 10 log10 of").replace(
        "power_db", "the power"
    )


def _describe(log: PowerLog, model: "PowerModel") -> str:
    rows, elements = log.settings.shape
    groups = int(model.groups.max())
    idle = int((model.groups == 0).sum())
    lines = {
        "log": f"{rows} rows of {elements} elements with {log.notation.levels} levels",
        "columns": f"the setting in {log.setting_columns}, as {log.notation.name}; the power in {log.power_column}",
    }
    if groups < elements:
        lines["groups"] = f"{groups} move independently" + (f", and {idle} elements never move" if idle else "")
    lines["model"] = "one reflection" + (", and coupling between neighbours" if model.has_coupling else "")
    lines["held-out error"] = f"{model.error_db:.2f} dB rms, against {model.trivial_error_db:.2f} dB for the mean"
    if model.is_determined:
        lines["best setting"] = log.notation.write(model.best)
        expected = f"{model.best_db:.2f} +/- {model.best_error_db:.2f} dB"
        lines["expected power"] = f"{expected}; the log's highest is {log.powers.max():.2f} dB"
    else:
        lines["best row"] = log.notation.write(model.best)
        lines["its reading"] = f"{model.best_db:.2f} dB; the model recommends nothing"
    return "\n".join(f"{name:16}{text}" for name, text in lines.items())


def main() -> None:
    arguments = _parser().parse_args()
    prepare_output()
    with short_errors():
        figure = arguments.output or Path(f"{arguments.log.stem}_fit.png")
        _check(arguments, figure)
        log = read_power_log(arguments.log, Choices(*[getattr(arguments, name) for name in Choices._fields]))
        warnings.formatwarning = lambda message, *_, **__: f"warning: {_in_the_logs_words(message, log)}\n"
        # Imported only now, so that a question about the file comes at once.
        from zosga_torch.power.log_fit import fit_power_log
        from zosga_torch.report.plotting import draw_fit

        try:
            model = fit_power_log(log.settings, log.powers, levels=log.notation.levels, shape=arguments.shape)
        except InputError as error:
            raise InputError(_in_the_logs_words(error, log)) from None
        print(_describe(log, model), flush=True)
        draw_fit(log.powers, model.predict(log.settings), model.held_out_db, figure)
        print(f"Wrote {figure}")
