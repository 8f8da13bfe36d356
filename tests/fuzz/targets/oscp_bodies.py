"""Each body as every kind of OSCP message, request and order, up to what would be stored and planned."""

import json
from contextlib import suppress
from types import SimpleNamespace

from gateway.operators.capacity import Capacity, merged, read_caps
from gateway.operators.commitments import FlexibilityRequest, Order, RequestEvaluation
from gateway.operators.dispatcher import read_fields, request_id
from gateway.operators.peer import OscpPeer
from gateway.runtime.refusal import Refusal, read
from gateway.sitefile.load import site_of
from optimizer.problem import Problem
from optimizer.spec import LARGEST
from optimizer.timegrid import TimeGrid
from protocols.oscp import messages
from tests.support.operator import asking, block, forecast
from tests.support.rig import START_S

LOADED = site_of(
    {
        "site": {"name": "test"},
        "circuits": [{"id": "yard", "fuse_a": 32}],
        "oscp": {"registration_token": "invited", "own_url": "https://127.0.0.1"},
    }
)
GRID = TimeGrid.ahead(START_S, 4, 15, "UTC")
PROBLEM = Problem.of(LOADED.site, grid=GRID)
PLAN = SimpleNamespace(grid=GRID, grid_kw=[5.0] * GRID.periods, unserved_kwh=(0, 0), objective=0)


def seeds():
    energy = messages.energy(1.5, "IMPORT", START_S - 900, START_S)
    bodies = [
        forecast(block(20, 0, 1), block(16, 1, 2, "A", "ONE"), block(900, 2, 3, "WH")),
        forecast(block(-5, 0, 1, "A"), kind="FALLBACK_GENERATION"),
        forecast(block(4000, 0, 1, "W", "TWO"), group="yard"),
        messages.register("theirs", "https://127.0.0.1:1/oscp/cp/2.0") | {"request_id": "1"},
        {"required_behaviour": {"heartbeat_interval": 60, "measurement_configuration": ["CONTINUOUS"]}},
        {"offline_mode_at": messages.stamp(START_S + 180)},
        {"group_id": "test", "measurements": [{"asset_id": "CP1", "energy_measurement": energy}]},
        asking("r", 0.25, 1, up_kw=5) | {"quote_only": False},
        {"id": "o", "action": "reduce_load", "minutes": 15, "power_kw": 4},
        {"id": "o", "action": "curtail_feed_in", "minutes": 15, "step": 0.3},
    ]
    return [json.dumps(body).encode() for body in bodies]


def _forecast(body):
    caps = merged([], read_caps(LOADED.site, body, "1"), START_S)
    assert all(cap.start_s < cap.end_s and cap.value >= 0 for cap in caps)
    capacity = Capacity(LOADED.site, caps, silent=False)
    capacity.schedule().at(START_S)
    assert all(0 <= kw <= LARGEST for limits_kw in capacity.on(GRID).capacity_kw.values() for kw in limits_kw)
    return caps


def _request(body):
    answer, commitments = RequestEvaluation(body, "dso", "grid_operator", [], PROBLEM, PLAN).answer(PLAN)
    assert answer["requested_kwh"] > 0 == answer["available_kwh"] == len(commitments), (
        "an unchanged plan offers nothing"
    )
    return answer


_PEER = OscpPeer(LOADED, None)
_USES = {
    messages.Forecast: _forecast,
    messages.OscpRegister: lambda body: vars(_PEER.register(body, "1", update=False)[0]),
    messages.Handshake: lambda body: vars(_PEER.handshake(body, START_S, "1")[0]),
    messages.OscpHeartbeat: lambda body: vars(_PEER.heartbeat(body, START_S)[0]),
    messages.AssetMeasurements: lambda body: [e.kwh for m in body.measurements if (e := m.energy_measurement)],
    FlexibilityRequest: _request,
    Order: lambda body: body.minutes,
}


def _same_kinds(sent, taken):
    """No flag has become a number, and no number a time."""
    if isinstance(taken, dict):
        return all(_same_kinds(sent[key], taken[key]) for key in sent.keys() & taken.keys())
    if isinstance(taken, list):
        return all(map(_same_kinds, sent, taken))
    return isinstance(sent, str) or (type(taken) is bool if type(sent) is bool else not isinstance(taken, str))


def feed(data):
    try:
        fields = read_fields(data)
        assert request_id(fields.get("request_id")).isascii()
    except Refusal:
        return
    for model, use in _USES.items():
        with suppress(Refusal):
            body = read(model, fields)
            stored = body.model_dump(mode="json")
            assert _same_kinds(fields, stored) and model.model_validate(stored) == body
            json.dumps(use(body), allow_nan=False)
