"""`zosga-report`: a table, a CSV and figures from stored runs."""

import argparse
import sys
from pathlib import Path

from zosga_torch.cli.errors import prepare_output, short_errors
from zosga_torch.report.styles import CURVE_AXES, FIGURES, FILES, STYLES


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="zosga-report",
        description="Compare runs of zosga: tables as text, CSV and LaTeX, and figures as PNG and PDF. "
        "Shards of one run are merged.",
        epilog="Failed, unfinished and incomplete runs are named and left out, and the exit status is then 1. "
        "Example: zosga-report multirun/2026-01-31/12-00-00_ab12",
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="a run, a sweep, or any folder above them")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT", help="where to write (default: report/ in the first DIR)"
    )
    parser.add_argument(
        "--figures",
        nargs="*",
        choices=FIGURES,
        default=FIGURES,
        metavar="NAME",
        help=f"only these of {', '.join(FIGURES)}",
    )
    parser.add_argument("--style", choices=STYLES, help="ieee: figures for a column or a page, legible in grey")
    parser.add_argument(
        "--against",
        choices=CURVE_AXES,
        help="the curves' axis (default: measurements, if the methods take different numbers in a step)",
    )
    parser.add_argument(
        "--panels", nargs="*", metavar="KEY", help="the settings that make panels; all others make lines"
    )
    parser.add_argument(
        "--lines", nargs="+", metavar="KEY", help="settings that make lines, such as estimation_error_db"
    )
    return parser


def main() -> None:
    arguments = _parser().parse_args()
    # Imported only now, so that --help answers at once.
    from zosga_torch.io.merging import find_runs, load_results
    from zosga_torch.report.api import arranged, write_report
    from zosga_torch.report.panels import Canvas
    from zosga_torch.report.runs import Runs
    from zosga_torch.report.tables import table

    prepare_output()
    with short_errors():
        outputs, problems = load_results(find_runs(arguments.folders))
        results = Runs(outputs)
        for problem in problems:
            print(problem, file=sys.stderr)
        if results:
            canvas = Canvas(style=STYLES.get(arguments.style, FILES))
            canvas = arranged(canvas, results, arguments.panels, arguments.lines)
            print(table(results))
            folder = arguments.output or arguments.folders[0] / "report"
            written, left_out = write_report(results, folder, arguments.figures, canvas, arguments.against)
            for message in left_out:
                print(message)
            print(f"Wrote {', '.join(path.name for path in written)} to {folder}")
    sys.exit(1 if problems or not results else 0)
