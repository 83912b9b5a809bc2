"""Runs the examples of the README and the docs, and the notebooks, in a scratch folder.

A page's `python` blocks each continue the ones before. Its `sh` blocks run line by line, the zosga commands only, and
at a small size. They run in the page's process, as starting a new one takes longer than such a run.
Pages and notebooks trace a tenth of their ray-traced samples. A notebook otherwise runs as it is.
A block whose first line is `# file: NAME` is saved under that name. A block that starts with `# needs` depends on
something that is not here, and is left out.
"""

import gc
import multiprocessing
import os
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
SMALL = {"simulations": 8, "steps": 20, "evaluation_draws": 2}
PAGES_AT_ONCE = 2
PROCESSES = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
PROCESSES.set_forkserver_preload(["torch", "hydra", "matplotlib.figure", "nbclient"])
"""The pages' processes start with these imports, which take longer than most pages. Each imports zosga_torch anew."""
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


def shrunk(line: str) -> list[str]:
    words = shlex.split(line, comments=True)
    if words[0] == "zosga" and not any(word.startswith("resume=") or word in ("--help", "--cfg") for word in words):
        return [word for word in words if word.split("=")[0] not in SMALL] + [f"{k}={v}" for k, v in SMALL.items()]
    return [re.sub(r"steps=\d+", "steps=30", word) for word in words]


def with_fewer_samples(code: str) -> str:
    return code.replace(" samples=100,", " samples=10,")


def run_program(folder: Path) -> None:
    """Run the folder's page.py in this process as `python page.py` would, with its output in page.log."""
    gc.freeze()  # or the collector would walk through all of torch, again and again
    gc.set_threshold(20_000)
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["PYTHONPATH"] = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    matplotlib.use("agg")
    with open("page.log", "wb") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    try:
        runpy.run_path(str(folder / "page.py"), run_name="__main__")
    finally:
        for worker in multiprocessing.active_children():  # joblib's would idle for five minutes
            worker.terminate()


def run_page(page: Path, folder: Path) -> int:
    """Run a page as one program, and return the number of its examples."""
    steps = [PREAMBLE]
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        if block.startswith("# needs"):
            continue
        if name := re.match(r"# file: (\S+)", block):
            (folder / name[1]).parent.mkdir(parents=True, exist_ok=True)
            (folder / name[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            steps.append(with_fewer_samples(block))
        elif language == "sh":
            lines = [line for line in block.replace("\\\n", "").splitlines() if line.startswith("zosga")]
            subprocess.run(["sh", "-n", "-c", "\n".join(lines)], check=True)  # a shell must be able to read them too
            steps += [f"_command(*{shrunk(line)!r})" for line in lines]
    if len(steps) == 1:
        return 0
    (folder / "page.py").write_text("\n".join(steps), encoding="utf-8")
    process = PROCESSES.Process(target=run_program, args=[folder])
    process.start()
    process.join()
    if process.exitcode:
        output = (folder / "page.log").read_text("utf-8", "replace")
        raise SystemExit(f"{page.name} ended with {process.exitcode}\n{output[-6000:]}")
    return len(steps) - 1


def run(path: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".ipynb":
            notebook = nbformat.read(path, 4)
            for cell in notebook.cells:
                cell.source = with_fewer_samples(cell.source)
            NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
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
