"""Runs the examples of the README and the docs, and the notebooks, in a scratch folder.

A page's `python` blocks each continue the ones before. Its `sh` blocks run line by line, the zosga commands only, and
at a small size. They run in the page's process, as starting a new one takes longer than such a run.
A page traces a tenth of its ray-traced samples. A notebook runs as it is.
A block whose first line is `# file: NAME` is saved under that name. A block that starts with `# needs` depends on
something that is not here, and is left out.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
SMALL = {"simulations": 8, "steps": 20, "evaluation_draws": 2}
PAGES_AT_ONCE = 2
PREAMBLE = """
def _command(*words):
    import sys
    from importlib.metadata import entry_points
    from unittest.mock import patch

    main = entry_points(group="console_scripts")[words[0]].load()
    with patch("sys.argv", list(words)), patch("zosga_torch.cli.sweeps.SweepRecord.folder", None):
        try:
            main()
        except SystemExit as end:
            if end.code:
                sys.exit(f"{' '.join(words)} ended with {end.code}")
"""
UNSAVED_REPORTS = """
import zosga_torch.report.writing

zosga_torch.report.writing.save = lambda *arguments, **options: None
"""
"""For the pages of earlier releases, whose reports would spend most of their time on saving the figures."""


def shrunk(line: str) -> list[str]:
    words = shlex.split(line, comments=True)
    if words[0] == "zosga" and not any(word.startswith("resume=") or word in ("--help", "--cfg") for word in words):
        return [word for word in words if word.split("=")[0] not in SMALL] + [f"{k}={v}" for k, v in SMALL.items()]
    return [re.sub(r"steps=\d+", "steps=30", word) for word in words]


def run_page(page: Path, folder: Path) -> int:
    """As one program, whose line numbers an error can point to."""
    is_released = page.is_relative_to(ROOT / "tests/stored")
    steps = [PREAMBLE + UNSAVED_REPORTS if is_released else PREAMBLE]
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        if block.startswith("# needs"):
            continue
        if name := re.match(r"# file: (\S+)", block):
            (folder / name[1]).parent.mkdir(parents=True, exist_ok=True)
            (folder / name[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            steps.append(block.replace(" samples=100,", " samples=10,"))
        elif language == "sh":
            lines = [line for line in block.replace("\\\n", "").splitlines() if line.startswith("zosga")]
            subprocess.run(["sh", "-n", "-c", "\n".join(lines)], check=True)  # a shell must be able to read them too
            steps += [f"_command(*{shrunk(line)!r})" for line in lines]
    (folder / "page.py").write_text("\n".join(steps), encoding="utf-8")
    commands = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")]),
        "MPLBACKEND": "agg",
    }
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=folder, env=os.environ | commands, capture_output=True, text=True
    )
    if result.returncode:
        raise SystemExit(f"{page.name}\n{result.stdout[-3000:]}{result.stderr[-3000:]}")
    return len(steps) - 1


def run(path: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".ipynb":
            NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": folder}}).execute()
            return f"{path.name}: ran"
        return f"{path.name}: {run_page(path, Path(folder))} examples ran"


def main() -> None:
    everything = [*sorted(ROOT.glob("notebooks/*.ipynb")), ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    os.environ["OMP_NUM_THREADS"] = "1"  # the pages already fill the cores
    with ThreadPoolExecutor(PAGES_AT_ONCE) as pool:
        for line in pool.map(run, [Path(name) for name in sys.argv[1:]] or everything):
            print(line, flush=True)


if __name__ == "__main__":
    main()
