"""The HParams table, as TensorBoard's own server builds it."""

import pytest
from conftest import small
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups

pytestmark = pytest.mark.usefixtures("no_pictures")


def table(folder):
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder))
    events.Reload()
    context = backend_context.Context(
        TBContext(data_provider=data_provider.MultiplexerDataProvider(events, str(folder)))
    )
    columns = get_experiment.Handler(RequestContext(), context, "", api_pb2.GetExperimentRequest()).run().hparam_infos
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=[api_pb2.STATUS_UNKNOWN], slice_size=100)
    rows = list_session_groups.Handler(RequestContext(), context, "", request).run().session_groups
    return {column.name: column.type for column in columns}, {row.name: row for row in rows}


def test_every_run_has_its_own_row_and_numbers_stay_numbers(tmp_path):
    runs = {"A": (None, 1), "B": (-20, [1, 2, 1, 2]), "C": (-10, 2)}
    gains = {
        f"{top}/sweep/0": small({"weights": weights}, estimation_error_db=error, folder=tmp_path / top / "sweep/0").gain
        for top, (error, weights) in runs.items()
    }
    types, rows = table(tmp_path)
    assert rows.keys() == gains.keys()
    for name, row in rows.items():
        (shown,) = [metric.value for metric in row.metric_values if metric.name.tag == "learning-result/gain"]
        assert shown == pytest.approx(gains[name].mean, rel=1e-6)
    assert types["estimation_error_db"] == types["scenario.weights"] == api_pb2.DATA_TYPE_FLOAT64
    assert rows["B/sweep/0"].hparams["scenario.weights (text)"].string_value == "[1, 2, 1, 2]"
