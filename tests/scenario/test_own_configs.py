"""The user's own scenario files and classes."""

import numpy as np
import pytest
from conftest import SMALL, read_run

from zosga_torch import Scenario

SCENARIO = """\
# Drei Flächen, acht Nutzer
defaults:
  - two_irs
  - _self_
name: hall
irs_shape: [2, 2]
user_positions_m: [[41,1,0], [42,1,0], [43,1,0], [44,1,0], [45,1,0], [46,1,0], [47,1,0], [48,1,0]]
irs_user: {correlation: 0.3}
surfaces:
  irs3: {position_m: [45, 4, 3], shape: [1, 3]}
"""
PLUGINS = """
import torch
from zosga_torch import ElementModel, Method

class Lossy(ElementModel):
    def __init__(self, loss):
        self.loss = loss

    def coefficients(self, theta):
        return (1 - self.loss) * torch.exp(1j * theta)

class Drift(Method):
    def __init__(self, theta, power, noise, *, speed, **common):
        super().__init__(theta, power, noise, **common)
        self.speed = speed

    def update(self, channels, d):
        self.theta = self.project(self.theta + self.speed)
"""


@pytest.fixture
def write(tmp_path):
    def call(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)

    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.sampled(5)
def test_a_scenario_of_ones_own_works_as_windows_saves_it(encoding, write, zosga, tmp_path):
    write("mine/scenario/hall.yaml", SCENARIO.replace("\n", "\r\n").encode(encoding))
    run = zosga("--config-dir", "mine", "scenario=hall", "steps=2")
    assert (run.results["theta"].shape, run.results["user_rates"].shape) == ((19, 4 + 4 + 3), (19, 8))
    assert {path.name for path in tmp_path.iterdir()} == {"mine", "run0"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SCENARIO.replace("hall", "Büro").encode("cp1252"), "save the file as UTF-8"),
        (SCENARIO.replace("  irs3", "\tirs3").encode(), "not valid YAML"),
        (SCENARIO.replace("shape: [1", "shap: [1").encode(), "shap is not a setting"),
        (b"name: hall\n", "is missing"),
    ],
)
def test_a_broken_scenario_is_named(content, message, write, command):
    write("mine/scenario/hall.yaml", content)
    ended = command("zosga", "--config-dir", "mine", "scenario=hall")
    assert ended.code == 1
    assert message in ended.err


def test_a_file_may_end_in_capitals_hold_pasted_spaces_and_give_its_name(write, zosga, tmp_path):
    write("mine/scenario/lab.YAML", "defaults: [two_irs, _self_]\nantennas:\u00a03\npower_dbm:\u00a0\u00a07\n".encode())
    stored = zosga("--config-dir", "mine", "scenario=lab", "steps=1").summary["config"]["scenario"]
    assert (stored["name"], stored["antennas"], stored["power_dbm"]) == ("lab", 3, 7)
    assert Scenario.load(tmp_path / "mine/scenario/lab.YAML")._source.tree == stored


def test_a_yml_file_is_found(write, zosga):
    write("mine/scenario/base.yml", b"defaults: [one_irs, _self_]\nantennas: 3\n")
    write("mine/scenario/hall.yml", b"defaults: [base, _self_]\npower_dbm: 7\n")
    stored = zosga("--config-dir", "mine", "scenario=hall", "steps=1").summary["config"]["scenario"]
    assert (stored["name"], stored["antennas"], stored["power_dbm"]) == ("hall", 3, 7)


@pytest.mark.parametrize("name", ["one_irs.yaml", "hall.yml"])
def test_a_file_that_hydra_would_ignore_is_refused(name, write, command):
    write("mine/scenario/hall.yaml", b"antennas: 3\n")
    write(f"mine/scenario/{name}", b"antennas: 2\n")
    assert f"{name} would be ignored" in command("zosga", "--config-dir", "mine", "--cfg", "job").err


def test_an_element_model_and_a_method_plug_in_through_config(write, zosga, command, tmp_path, monkeypatch):
    write("my_package/parts.py", PLUGINS.encode())
    write("mine/surface/lossy.yaml", b"_target_: my_package.parts.Lossy\nloss: 0.25\n")
    monkeypatch.syspath_prepend(tmp_path)
    drift = ["method=custom", "method._target_=my_package.parts.Drift", "+method.speed=0.01"]
    run = zosga("--config-dir", "mine", "surface=lossy", *drift, "steps=10")
    assert command("zosga", f"resume={run.folder}", "steps=30").code == 0
    results = read_run(run.folder).results
    np.testing.assert_allclose(results["coefficients"], 0.75 * np.exp(1j * (results["initial_theta"] + 0.3)), atol=1e-5)
    assert "does not take its settings" in command("zosga", *SMALL, *drift, "+method.sped=1").err


@pytest.mark.parametrize(("target", "message"), [("no.Such", "cannot be imported"), ("pathlib.Path", "subclass")])
def test_a_target_must_be_one_of_our_kinds(target, message, command):
    assert message in command("zosga", "surface=custom", f"surface._target_={target}").err


def test_the_help_lists_a_users_choices(write, command):
    write("my conf/scenario/hall.yaml", b"defaults: [one_irs, _self_]\nantennas: 11\n")
    shown = command("zosga", "--config-dir", "my conf", "--help", "scenario=hall").out
    assert ("custom, hall, line_of_sight" in shown, "antennas: 11" in shown) == (True, True)
