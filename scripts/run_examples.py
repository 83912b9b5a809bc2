"""Runs the examples of the README and the docs, and the notebooks, in a scratch folder.

A page's `python` blocks each continue the ones before. Its `sh` blocks run line by line, the zosga commands only, and
at a small size. A block whose first line is `# file: NAME` is saved under that name. A block that starts with
`# needs` depends on something that is not here, and is left out.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
SMALL = {"simulations": 8, "steps": 20, "evaluation_draws": 2}


def shrunk(line: str) -> str:
    words = shlex.split(line, comments=True)
    if words[0] == "zosga" and not any(word.startswith("resume=") or word in ("--help", "--cfg") for word in words):
        words = [word for word in words if word.split("=")[0] not in SMALL] + [f"{k}={v}" for k, v in SMALL.items()]
        return shlex.join(words)
    return re.sub(r"steps=\d+", "steps=30", line)


def run_page(page: Path, folder: Path) -> int:
    """As one program, whose line numbers an error can point to."""
    steps = ["import subprocess"]
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        if block.startswith("# needs"):
            continue
        if name := re.match(r"# file: (\S+)", block):
            (folder / name[1]).parent.mkdir(parents=True, exist_ok=True)
            (folder / name[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            steps.append(block)
        elif language == "sh":
            lines = [line for line in block.replace("\\\n", "").splitlines() if line.startswith("zosga")]
            steps += [f"subprocess.run({'PYTHONPATH=. ' + shrunk(line)!r}, shell=True, check=True)" for line in lines]
    (folder / "page.py").write_text("\n".join(steps), encoding="utf-8")
    commands = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]), "MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=folder, env=os.environ | commands, capture_output=True, text=True
    )
    if result.returncode:
        raise SystemExit(f"{page.name}\n{result.stdout[-3000:]}{result.stderr[-3000:]}")
    return len(steps) - 1


def main() -> None:
    paths = [Path(name) for name in sys.argv[1:]]
    for path in paths or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]:
        with tempfile.TemporaryDirectory() as folder:
            if path.suffix == ".ipynb":
                NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": folder}}).execute()
                print(f"{path.name}: ran", flush=True)
            else:
                print(f"{path.name}: {run_page(path, Path(folder))} examples ran", flush=True)


if __name__ == "__main__":
    main()
