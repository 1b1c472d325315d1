import json
import subprocess
import sys
import time
import zipfile
from dataclasses import replace
from pathlib import Path

import can
import numpy as np
import pytest

from benchmarks.agents import RunningAgent, as_lines
from benchmarks.edge import small_network
from benchmarks.ingest import minute
from benchmarks.running import eventually, running
from packsight_compute.live.compaction import compact
from packsight_edge.agent import Agent, status
from packsight_edge.config import load_config
from packsight_edge.onboard import OnboardEstimators
from packsight_edge.sources.bus import can_rows, decoded, load_dbc
from packsight_edge.spool import Spool
from packsight_ingest.exporting.table_files import native_frame
from packsight_ingest.store import Store
from packsight_models.deployment.bundle import ONBOARD_ESTIMATORS, Bundle
from packsight_models.protocol.batches import from_binary, gunzip
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import unix_seconds
from packsight_models.simulator import balancing_rig
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

EDGE = Path(__file__).parents[2] / "edge"
PACK = PackSpec(150.0, Chemistry.NMC, 96)
START = np.datetime64("2024-05-01")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running(
        tmp_path_factory.mktemp("server"), "run", "api", log="error", requests_a_second=500
    ) as service:
        yield service


@pytest.fixture(scope="module")
def days():
    return next(simulate_vehicle(plan_fleet(1, 0)[0], START, 4)).telemetry


def spooled(spool):
    spool.seal()
    parts = []
    while batch := spool.next():
        parts.append(from_binary(gunzip(batch[1])))
        spool.sent(batch[0])
    return parts


@pytest.mark.parametrize(
    ("name", "frames", "power", "unready", "current_a", "voltage_v", "soc"),
    [
        ("charge", 35_231, 4824, 73, (-3.5, 5.5), (358, 359), (58.4, 58.5)),
        ("drive", 41_602, 3045, 0, (-430, 61.5), (367.5, 395), (91.8, 92.6)),
    ],
)
def test_the_leaf_captures_decode_to_their_figures(
    data_dir, name, frames, power, unready, current_a, voltage_v, soc
):
    log = data_dir / "field" / "leaf_can" / f"{name}.log.gz"
    found = [values for _, values in decoded(can.LogReader(log), load_dbc(EDGE / "examples" / "leaf.dbc"))]
    columns = {
        key: np.array([own[key] for own in found if key in own]) for key in ("Current", "Voltage", "Soc")
    }
    assert (len(found), len(columns["Voltage"]), np.isnan(columns["Voltage"]).sum()) == (
        frames,
        power,
        unready,
    )
    assert [(np.nanmin(v), np.nanmax(v)) for v in columns.values()] == [
        current_a,
        voltage_v,
        pytest.approx(soc),
    ]
    source = load_config(EDGE / "examples" / "leaf.toml").source
    rows = [row for _, row in can_rows(EDGE / "examples", source["dbc"], source["signals"], log=str(log))]
    assert len(rows) > 25
    assert soc[0] <= 100 * rows[-1]["bms_soc"] + 1e-9 <= soc[1] + 1e-6


@pytest.mark.parametrize("method", ONBOARD_ESTIMATORS)
def test_the_vehicle_gets_the_clouds_soc_though_it_is_restarted(days, tmp_path, method):
    agent, rows = RunningAgent(tmp_path, "http://127.0.0.1:1", method=method), mask_invalid(days)
    for part in (days.rows(slice(300)), days.rows(slice(300, None))):
        agent.do("run", given="not a row\n" + as_lines(part))
    ours = concatenate(spooled(Spool(agent.state, 200))).signals["onboard_soc"]
    estimator, cell_v = (
        ONBOARD_ESTIMATORS[method](Bundle.generic(PACK).profile),
        rows.column("voltage_v") / 96,
    )
    state = estimator.start(float(estimator.profile.soc_at(cell_v[:1])[0]))
    theirs = estimator.run(state, unix_seconds(rows.time), rows.column("current_a"), cell_v).soc
    np.testing.assert_allclose(ours, theirs, atol=0.001)


def test_offline_it_raises_the_alarm_and_that_batch_goes_first(tmp_path):
    agent = RunningAgent(tmp_path, "http://127.0.0.1:1")
    agent.do("run", given=as_lines(minute(0)))
    assert "thermal_event, critical" in agent.do("run", given=as_lines(minute(1, burning=True))).stderr
    shown = json.loads(agent.do("status", "--json").stdout)
    assert (shown["alerts"][0]["cell"], shown["spool"]["rows"], shown["link_problem"]) == (
        7,
        120,
        "It is not enrolled.",
    )
    assert [part.signals["temperature_max_c"].max() for part in spooled(Spool(agent.state, 200))] == [106, 26]


def test_a_full_spool_thins_the_oldest_rows_and_says_so(tmp_path, caplog):
    spool = Spool(tmp_path, 0.05)
    for number in range(20):
        spool.add(minute(number), urgent=number == 0)
        spool.seal()
    figures, lengths = spool.figures(), [len(part) for part in spooled(spool)]
    assert figures["bytes"] <= 0.05 * 2**20
    assert (len(lengths), lengths[0], lengths[1], lengths[-1]) == (20, 60, 4, 60)
    assert figures["rows_given_up"] == 1200 - sum(lengths)
    assert "thinned" in caplog.text


def test_days_offline_arrive_whole_and_once_though_the_agent_is_killed_again_and_again(
    server, days, tmp_path
):
    native_frame("car", days).write_csv(tmp_path / "days.csv")
    agent = RunningAgent(tmp_path, server.url, '{ kind = "replay", file = "days.csv", speed = 12000 }')
    spool, code = Spool(agent.state, 200), server.api.post("/vehicles/offline/enrolment-code").json()["code"]
    with agent:
        eventually(lambda: spool.figures()["rows"] > len(days) / 3)
    agent.do("enrol", code)
    assert "used" in agent.do("enrol", code, code=2).stderr
    for wait_s in (0.0, 0.01, 0.03, 0.1, 0.2):
        before = spool.figures()
        with agent:
            eventually(lambda was=before: spool.figures() != was or agent.process.poll() is not None)
            time.sleep(wait_s)
    agent.do("run")
    with Store(server.folder) as store:
        compact(store)
        stored = store.read("offline")
    np.testing.assert_array_equal(stored.time, days.time)
    np.testing.assert_array_equal(
        stored.signals["cell_voltage_v"], mask_invalid(days).signals["cell_voltage_v"]
    )
    assert np.isfinite(stored.signals["onboard_soc"]).all()
    assert spool.figures()["rows"] == 0


def test_a_new_bundle_takes_over_without_a_jump_and_one_that_fails_gives_way_to_the_last(tmp_path):
    config = load_config(RunningAgent(tmp_path, "http://127.0.0.1:1").config)
    spool, generic = Spool(config.state, 200), Bundle.generic(PACK)
    lower = replace(
        generic, id=1, profile=replace(generic.profile, ocv_v=generic.profile.ocv_v - 0.1)
    ).with_self_test()
    agent = Agent(config, spool)
    for number in range(30):
        agent._take(minute(number))
        if number == 5:
            agent._switch(lower.to_bytes())
    agent._switch(replace(lower, id=2).to_bytes())
    soc = concatenate(spooled(spool)).signals["onboard_soc"][120:]
    assert soc[-1] - soc[0] > 0.08
    assert np.abs(np.diff(soc)).max() < 0.002

    agent._onboard._estimator.advance = lambda *_: 1 / 0
    agent._take(minute(30))
    assert status(spool)["bundle"] == 1
    spool.keep_blob("bundle", lower.to_bytes()[:-40])
    Agent(config, spool)
    assert (status(spool)["bundle"], len(status(spool)["refused"])) == (0, 2)


def test_a_charge_updates_the_capacity_that_the_soc_is_counted_with():
    generic = Bundle.generic(PACK)
    onboard = OnboardEstimators(replace(generic, id=1, network=small_network(generic)), PACK, None, None)
    time_s, capacity_ah = np.arange(0, 8000, 10), 0.8 * 150
    current_a = np.where(time_s < 7000, 45.0, -20.0)
    volts = 96 * generic.profile.ocv(0.1 + np.cumsum(current_a) / 360 / capacity_ah)
    onboard.take(Telemetry(START + time_s.astype("m8[s]"), {"current_a": current_a, "voltage_v": volts}))
    assert capacity_ah - 8 < onboard.memory.capacity_ah == onboard.to_dict()["soc"]["capacity_ah"] < 145


def test_the_balancing_sums_give_the_rigs_ratios():
    pack = PackSpec(balancing_rig.RATED_AH, Chemistry.NMC, 6)
    onboard = OnboardEstimators(Bundle.generic(pack), pack, None, None)
    onboard.take(balancing_rig.run_rig(balancing_rig.ACTIVE, 0, START)[0])
    np.testing.assert_allclose(
        onboard.memory.bcr, balancing_rig.CAPACITIES_AH / balancing_rig.CAPACITIES_AH.mean() - 1, atol=0.02
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"url": "http://example.org"}, "https"),
        ({"colour": 1}, "colour"),
        ({"source": '{ kind = "radio" }'}, "stdin, replay or can"),
    ],
)
def test_a_wrong_config_is_named(tmp_path, change, words):
    agent = RunningAgent(tmp_path, **{"url": "http://127.0.0.1:1"} | change)
    assert words in agent.do("run", code=2).stderr


def test_its_own_wheel_runs_without_the_heavy_libraries(tmp_path):
    pip = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--no-index", "-q"]
    subprocess.run([*pip, EDGE], cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    agent, generic = RunningAgent(tmp_path, "http://127.0.0.1:1"), Bundle.generic(PACK)
    spool = Spool(agent.state, 200)
    spool.keep_blob(
        "bundle", replace(generic, id=1, network=small_network(generic)).with_self_test().to_bytes()
    )
    absent = [
        "torch",
        "numba",
        "dask",
        "polars",
        "scipy",
        "pydantic",
        "packsight",
        "packsight_ingest",
        "packsight_compute",
    ]
    script = (
        f"import sys; sys.path.insert(0, 'site'); sys.modules.update(dict.fromkeys({absent}));"
        "import packsight_edge.cli as c, packsight_models as m; assert 'site/' in m.__file__; c.main()"
    )
    subprocess.run(
        [sys.executable, "-c", script, "run", "--config", agent.config],
        input=as_lines(minute(0)),
        text=True,
        cwd=tmp_path,
        check=True,
    )
    assert (spool.get("onboard")["bundle"], spool.figures()["rows"]) == (1, 60)
