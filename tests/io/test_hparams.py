"""The HParams table, as TensorBoard's own server builds it."""

import math
import os
from pathlib import Path

import pytest
from conftest import small
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups


def table(folder):
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder))
    events.Reload()
    context = backend_context.Context(
        TBContext(data_provider=data_provider.MultiplexerDataProvider(events, str(folder)))
    )
    columns = get_experiment.Handler(RequestContext(), context, "", api_pb2.GetExperimentRequest()).run().hparam_infos
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=[api_pb2.STATUS_UNKNOWN], slice_size=100)
    rows = list_session_groups.Handler(RequestContext(), context, "", request).run().session_groups
    return {column.name: column.type for column in columns}, {Path(row.name).as_posix(): row for row in rows}


@pytest.mark.slow
def test_every_run_has_its_own_row_and_numbers_stay_numbers(tmp_path):
    runs = {"A": (None, 1), "B": (-20, [1, 2, 1, 2]), "C": (-10, 2)}
    gains = {
        f"{top}/sweep/0": small({"weights": weights}, estimation_error_db=error, folder=tmp_path / top / "sweep/0").gain
        for top, (error, weights) in runs.items()
    }
    types, rows = table(tmp_path)
    assert rows.keys() == gains.keys()
    assert types["estimation_error_db"] == types["scenario.weights"] == api_pb2.DATA_TYPE_FLOAT64
    assert rows["B/sweep/0"].hparams["scenario.weights (text)"].string_value == "[1, 2, 1, 2]"
    if os.name == "nt":
        pytest.xfail("TensorBoard looks for a run's metrics under its name with a backslash at the end")
    for name, row in rows.items():
        (shown,) = [metric.value for metric in row.metric_values if metric.name.tag == "learning-result/gain"]
        assert shown == pytest.approx(gains[name].mean, rel=1e-6)


@pytest.mark.slow
def test_what_a_sweep_varies_comes_first(tmp_path):
    """The browser shows the first five columns."""
    for number, (method, power, bits) in enumerate([("zosga", 0, 1), ("response_fit", 5, 2)]):
        surface = {"name": "discrete", "bits": bits}
        small({"power_dbm": power}, method=method, surface=surface, folder=tmp_path / str(number))
    types, rows = table(tmp_path)
    assert list(types)[:3] == ["method", "scenario.power_dbm", "surface.bits"]
    assert [rows[name].hparams["method"].string_value for name in "01"] == ["zosga", "response_fit"]


@pytest.mark.parametrize("settings", [{"method": "random"}, {"simulations": 1}])
def test_an_interval_of_zero_is_no_nan(settings, tmp_path):
    small(folder=tmp_path, **settings)
    (path,) = tmp_path.rglob("events.*")
    scalars = [value for event in LegacyEventFileLoader(str(path)).Load() for value in event.summary.value]
    assert any("gain" in value.tag for value in scalars)
    assert [value.tag for value in scalars if math.isnan(value.simple_value)] == []
