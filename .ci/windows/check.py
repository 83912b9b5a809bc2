"""Runs zosga-torch in a Windows Python under Wine, from a folder with a space and an accent in its name.

It runs the default job on the fused backend with two threads, a sweep, a resume, the report, and some tests. The
compiler runs outside Wine: see zig.c. It is skipped where Wine, MinGW, micromamba or ziglang is missing.
"""

import argparse
import contextlib
import importlib.util
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import tomllib

CHECKOUT = Path(__file__).resolve().parents[2]
MINGW = "x86_64-w64-mingw32-gcc"
PYTHON_VERSION = "3.11"
TORCH = "torch==2.13.0"
# pip reads markers as on Linux, so it must not follow torch's requirements, and would miss colorama.
PACKAGES = ["filelock", "fsspec", "jinja2", "networkx", "sympy", "typing-extensions", "colorama", "pip"]
MICROSOFTS_LIBRARIES = "ucrtbase,vcruntime140,vcruntime140_1,msvcp140"
"""Wine's own lack what NumPy calls, and corrupt the heap when torch throws an exception."""
SHORT_TESTS = ["tests/precoding/test_quick.py", "tests/precoding/test_unrolled.py", "tests/io/test_hparams.py"]
DEFAULT_GAIN = 0.40
"""Of 1000 steps of the default job on Linux."""


def call(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True)


def other_requirements() -> list[str]:
    """Return what the product and its tests need beside torch."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [project["optional-dependencies"][name] for name in ("test", "joblib", "slurm")]
    listed = itertools.chain(project["dependencies"], *extras)
    return [name for name in listed if not name.startswith(("torch", "zosga-torch", "ziglang"))]


class Windows:
    """A Windows Python and its Wine prefix, in a folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.home = root / "José's study"
        self.python = self.home / "python"
        self.mailbox = root / "mailbox"
        self.environment = {
            name: value for name, value in os.environ.items() if not name.startswith(("PIP_", "ZOSGA_"))
        }
        self.environment |= {
            "WINEPREFIX": str(root / "wine"),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": f"{MICROSOFTS_LIBRARIES}=n,b;mscoree=;mshtml=",
            "WINEPATH": f"Z:{self.python / 'Library/bin'}",
            "LC_ALL": "C.UTF-8",
            "KMP_AFFINITY": "disabled",
            "OMP_NUM_THREADS": "2",
            "COMPILER_MAILBOX": f"Z:{self.mailbox}",
            "ZOSGA_CACHE_DIR": f"Z:{self.home / 'cache'}",
        }

    def install(self) -> None:
        """Install Python and the dependencies, unless an earlier check has, and then this checkout's wheel."""
        wheels = self.root / "wheels"
        packages = self.python / "Lib/site-packages"
        pip = [sys.executable, "-m", "pip", "-q"]
        shutil.rmtree(wheels, ignore_errors=True)
        call(*pip, "wheel", "--no-deps", "-w", wheels, CHECKOUT)
        (ours,) = wheels.glob("zosga_torch-*.whl")
        if not self.python.exists():
            conda = ["-c", "conda-forge", "--platform", "win-64", f"python={PYTHON_VERSION}", "ucrt", "vc14_runtime"]
            call("micromamba", "create", "-qy", "-p", self.root / "python", *conda)
            for folder in ("lib", "bin"):  # laid out for Linux, and Windows could not tell lib from Lib
                shutil.rmtree(self.root / "python" / folder, ignore_errors=True)
            self.home.mkdir()
            (self.root / "python").rename(self.python)
            call(*pip, "wheel", "-w", wheels, "antlr4-python3-runtime==4.9.*")  # Hydra's parser has no wheel
            platform = ["--platform", "win_amd64", "--python-version", PYTHON_VERSION, "--only-binary", ":all:"]
            install = [*pip, "install", "--no-compile", "-t", packages, *platform, "-f", wheels]
            call(*install, "--no-deps", TORCH)
            call(*install, *PACKAGES, *other_requirements())
            (packages / "ziglang").mkdir()
            (packages / "ziglang/__init__.py").touch()
            call(MINGW, "-municode", "-O1", "-o", packages / "ziglang/zig.exe", Path(__file__).with_name("zig.c"))
            call(MINGW, "-shared", "-o", self.python / "bcryptprimitives.dll", Path(__file__).with_name("random.c"))
        self.run(
            "python.exe", "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--force-reinstall", f"Z:{ours}"
        )

    def run(self, program: str, *arguments: str) -> None:
        """Run one of Python's programs. Under Wine, its output must go to a pipe."""
        print(f"> {program} {' '.join(arguments)}", flush=True)
        with subprocess.Popen(
            ["wine", self.python / program, *arguments],
            cwd=self.home,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            for line in process.stdout:
                print(line.decode("cp1252", "replace").rstrip(), flush=True)
        if process.returncode:
            raise SystemExit(f"{program} failed with status {process.returncode}")

    def _outside(self, argument: str) -> str:
        """Return a compiler's argument with a Windows path in it as Linux sees that."""
        match = re.fullmatch(r"(-I)?([A-Za-z]:)(.*)", argument)
        if not match:
            return argument
        flag, drive, path = match.groups("")
        return f"{flag}{self.root}/wine/dosdevices/{drive.lower()}{path.replace(chr(92), '/')}"

    def _compile(self, request: Path) -> None:
        mode, *arguments = map(self._outside, request.read_text("utf-16-le").split("\0")[:-1])
        request.unlink()
        zig = [sys.executable, "-m", "ziglang", mode, "-target", "x86_64-windows-gnu"]
        result = subprocess.run([*zig, *arguments], capture_output=True)
        request.with_suffix(".stdout").write_bytes(result.stdout)
        request.with_suffix(".stderr").write_bytes(result.stderr)
        request.write_bytes(bytes([result.returncode != 0]))
        request.rename(request.with_suffix(".status"))

    @contextlib.contextmanager
    def started(self) -> Iterator[None]:
        """Keep Wine running, and answer the requests of zig.c."""
        has_ended = threading.Event()

        def serve() -> None:
            with ThreadPoolExecutor() as pool:
                while not has_ended.wait(0.01):
                    for request in self.mailbox.glob("*.request"):
                        pool.submit(self._compile, request.rename(request.with_suffix(".taken")))

        self.mailbox.mkdir(parents=True, exist_ok=True)
        (self.root / "wine").mkdir(exist_ok=True)
        quiet = {"env": self.environment, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run(["wineserver", "--persistent"], **quiet)
        subprocess.run(["wine", "wineboot"], check=True, **quiet)
        server = threading.Thread(target=serve)
        server.start()
        try:
            yield
        finally:
            has_ended.set()
            server.join()
            subprocess.run(["wineserver", "--kill"], **quiet)

    def summary(self, folder: str) -> dict:
        return json.loads((self.home / folder / "summary.json").read_text("utf-8"))


def check_commands(windows: Windows) -> None:
    for folder in ("run", "sweep"):
        shutil.rmtree(windows.home / folder, ignore_errors=True)
    windows.run("Scripts/zosga.exe", "backend=fused", "steps=500", "hydra.run.dir=run")
    windows.run("Scripts/zosga.exe", "resume=run", "steps=1000")
    summary = windows.summary("run")
    found = (summary["backend"], summary["threads"], summary["steps_done"], round(summary["gain"]["mean"], 2))
    if found != ("fused", 2, 1000, DEFAULT_GAIN):
        raise SystemExit(f"the backend, the threads, the steps and the gain are {found}")
    sweep = ["method=zosga,random", "scenario.power_dbm=0,5", "simulations=32", "steps=100", "backend=fused"]
    windows.run("Scripts/zosga.exe", "-m", *sweep, "hydra.sweep.dir=sweep")
    windows.run("Scripts/zosga-report.exe", f"Z:{windows.home}/sweep", "--figures", "curves", "gain")
    rows = (windows.home / "sweep/report/results.csv").read_text("utf-8").splitlines()
    if len(rows) != 5 or not all(windows.home.name in row for row in rows[1:]):
        raise SystemExit(f"results.csv has {rows}")


def check_tests(windows: Windows, arguments: list[str]) -> None:
    shutil.rmtree(windows.home / "tests", ignore_errors=True)
    shutil.copytree(CHECKOUT / "tests", windows.home / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(CHECKOUT / "pyproject.toml", windows.home)
    temporary = f"--basetemp=Z:{windows.home / 'temporary'}"
    windows.run("python.exe", "-m", "pytest", "-q", "-p", "no:cacheprovider", temporary, *arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest, such as: tests -n 2")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="install there, and reuse what is there")
    parser.add_argument("--only-tests", action="store_true")
    arguments, for_pytest = parser.parse_known_args()
    missing = [name for name in ("wine", "wineserver", MINGW, "micromamba") if not shutil.which(name)]
    if missing or not importlib.util.find_spec("ziglang"):
        print(f"Skipped the check under Wine, which needs {', '.join(missing) or 'ziglang'}.")
        return
    with tempfile.TemporaryDirectory() as temporary:
        windows = Windows((arguments.keep or Path(temporary)).absolute())
        with windows.started():
            windows.install()
            if not arguments.only_tests:
                check_commands(windows)
            check_tests(windows, for_pytest or SHORT_TESTS)


if __name__ == "__main__":
    main()
