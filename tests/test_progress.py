import itertools

import pytest

from zosga_torch import progress


@pytest.mark.parametrize(("is_terminal", "drawings"), [(True, range(50, 103)), (False, range(3, 30))])
def test_a_bar_in_a_log_is_drawn_seldom(is_terminal, drawings, monkeypatch, capsys):
    monkeypatch.setattr(progress, "redraws", lambda: is_terminal)
    monkeypatch.setattr("tqdm.std.time", itertools.count(1.0, 0.5).__next__)
    with progress.progress_bar(100, "link", True, waits=False) as bar:
        for _ in range(100):
            bar.update()
    shown = capsys.readouterr().err
    assert shown.count("\r") in drawings
    assert "100/100" in shown
