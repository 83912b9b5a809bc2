"""The script behind the manual's table of registers."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"
FIRST_ROW = "import cuda_resources as script; script.SIZES = [(4, 6)]; script.STEPS = {}; script.main()"


@pytest.mark.nvrtc
def test_it_reports_a_thread_for_each_small_problem():
    ended = subprocess.run([sys.executable, "-c", FIRST_ROW], cwd=SCRIPTS, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    title, block, registers, _, _, shared_bytes, _ = ended.stdout.splitlines()[-1].strip("| ").split(" | ")
    assert (title, block, shared_bytes) == ("WMMSE, 4 × 6", "32 × 1", "14,592")
    assert 48 <= int(registers) <= 255  # the channel alone has 48 reals
