"""The on-board agent: its estimates, its spool, and what it does when things fail."""

import json
import subprocess
import sys
import time
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.agents import RunningAgent, as_lines
from benchmarks.edge import small_network
from benchmarks.ingest import minute
from benchmarks.running import eventually, running
from packsight_compute.live.compaction import compact
from packsight_edge.agent import Agent
from packsight_edge.config import load_config
from packsight_edge.onboard import HANDOVER_S, OnboardEstimators
from packsight_edge.spool import Key, Spool
from packsight_edge.status import status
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
NO_SERVER = "http://127.0.0.1:1"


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
    """Take every batch out of the spool, in the order in which they would be sent."""
    spool.seal()
    parts = []
    while batch := spool.next():
        parts.append(from_binary(gunzip(batch.body)))
        spool.mark_sent(batch.id)
    return parts


@pytest.mark.slow
@pytest.mark.parametrize("method", ONBOARD_ESTIMATORS)
def test_the_vehicle_gets_the_clouds_soc_though_it_is_restarted(days, tmp_path, method):
    agent = RunningAgent(tmp_path, NO_SERVER, method=method)
    for part in (days.rows(slice(300)), days.rows(slice(300, None))):
        agent.do("run", stdin="not a row\n" + as_lines(part))
    onboard_soc = concatenate(spooled(Spool(agent.state, 200))).signals["onboard_soc"]

    rows = mask_invalid(days)
    cell_v = rows.column("voltage_v") / 96
    estimator = ONBOARD_ESTIMATORS[method](Bundle.generic(PACK).profile)
    state = estimator.start(float(estimator.profile.soc_at(cell_v[:1])[0]))
    cloud_soc = estimator.run(state, unix_seconds(rows.time), rows.column("current_a"), cell_v).soc
    np.testing.assert_allclose(onboard_soc, cloud_soc, atol=0.001)


@pytest.mark.slow
def test_offline_it_raises_the_alarm_and_that_batch_goes_first(tmp_path):
    agent = RunningAgent(tmp_path, NO_SERVER)
    agent.do("run", stdin=as_lines(minute(0)))
    assert "thermal_event, critical" in agent.do("run", stdin=as_lines(minute(1, burning=True))).stderr
    shown = json.loads(agent.do("status", "--json").stdout)
    assert shown["alerts"][0]["cell"] == 7
    assert shown["spool"]["rows"] == 120
    assert shown["link_problem"] == "It is not enrolled."
    # The burning minute may be taken in several turns, and so be in several batches.
    hottest_c = [part.signals["temperature_max_c"].max() for part in spooled(Spool(agent.state, 200))]
    assert hottest_c[0] == 106
    assert 26 in hottest_c


def test_a_full_spool_thins_the_oldest_rows_and_says_so(tmp_path, caplog):
    spool = Spool(tmp_path, 0.05)
    for number in range(20):
        spool.add(minute(number), urgent=number == 0)
        spool.seal()
    usage = spool.usage()
    lengths = [len(part) for part in spooled(spool)]
    assert usage["bytes"] <= 0.05 * 2**20
    assert (len(lengths), lengths[0], lengths[1], lengths[-1]) == (20, 60, 4, 60)
    assert usage["rows_given_up"] == 1200 - sum(lengths)
    assert "thinned" in caplog.text


@pytest.mark.slow
def test_days_offline_arrive_whole_and_once_though_the_agent_is_killed_again_and_again(
    server, days, tmp_path
):
    native_frame("car", days).write_csv(tmp_path / "days.csv")
    agent = RunningAgent(tmp_path, server.url, '{ kind = "replay", file = "days.csv", speed = 12000 }')
    spool = Spool(agent.state, 200)
    code = server.api.post("/vehicles/offline/enrolment-code").json()["code"]
    with agent:
        eventually(lambda: spool.usage()["rows"] > len(days) / 3)
    agent.do("enrol", code)
    assert "used" in agent.do("enrol", code, code=2).stderr
    for wait_s in (0.0, 0.01, 0.03, 0.1, 0.2):
        before = spool.usage()
        with agent:
            eventually(lambda was=before: spool.usage() != was or agent.process.poll() is not None)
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
    assert spool.usage()["rows"] == 0


@pytest.fixture
def config(tmp_path):
    return load_config(RunningAgent(tmp_path, NO_SERVER).config)


@pytest.fixture
def lower_curve():
    """A bundle whose curve is 100 mV lower, so that it reads the same voltage as about 10 points more."""
    generic = Bundle.generic(PACK)
    profile = replace(generic.profile, ocv_v=generic.profile.ocv_v - 0.1)
    return replace(generic, id=1, profile=profile).with_self_test()


def test_a_new_bundle_takes_over_without_a_jump(config, lower_curve):
    spool = Spool(config.state, 200)
    agent = Agent(config, spool)
    for number in range(30):
        agent.process(minute(number))
        if number == 5:
            agent.switch_bundle(lower_curve.to_bytes())
    # Switching saves the rows so far.
    agent.switch_bundle(replace(lower_curve, id=2).to_bytes())

    last_row_of_old_bundle = 6 * 60 - 1
    soc = concatenate(spooled(spool)).signals["onboard_soc"][last_row_of_old_bundle:]
    assert soc[-1] - soc[0] > 0.08
    # Ten points are spread over the handover's rows, and each SoC is rounded to 0.0001.
    assert np.abs(np.diff(soc)).max() < 2 * 0.1 / HANDOVER_S + 0.0001


def test_a_bundle_that_fails_gives_way_to_the_last_and_then_to_the_generic_one(config, lower_curve):
    spool = Spool(config.state, 200)
    agent = Agent(config, spool)
    agent.process(minute(0))
    agent.switch_bundle(lower_curve.to_bytes())
    agent.switch_bundle(replace(lower_curve, id=2).to_bytes())
    assert status(spool)["bundle"] == 2

    agent.estimators.soc_estimator.advance = lambda *_: 1 / 0
    agent.process(minute(1))
    assert status(spool)["bundle"] == 1

    spool.put_bytes(Key.BUNDLE, lower_curve.to_bytes()[:-40])
    Agent(config, spool)
    assert status(spool)["bundle"] == 0
    assert len(status(spool)["refused"]) == 2


@pytest.mark.slow
def test_a_charge_updates_the_capacity_that_the_soc_is_counted_with():
    generic = Bundle.generic(PACK)
    onboard = OnboardEstimators(replace(generic, id=1, network=small_network(generic)), PACK, None, None)
    time_s = np.arange(0, 8000, 10)
    capacity_ah = 0.8 * 150
    current_a = np.where(time_s < 7000, 45.0, -20.0)
    volts = 96 * generic.profile.ocv(0.1 + np.cumsum(current_a) / 360 / capacity_ah)
    onboard.update(Telemetry(START + time_s.astype("m8[s]"), {"current_a": current_a, "voltage_v": volts}))
    assert capacity_ah - 8 < onboard.state.capacity_ah == onboard.to_dict()["soc"]["capacity_ah"] < 145


def test_the_balancing_sums_give_the_rigs_ratios():
    pack = PackSpec(balancing_rig.RATED_AH, Chemistry.NMC, 6)
    onboard = OnboardEstimators(Bundle.generic(pack), pack, None, None)
    onboard.update(balancing_rig.run_rig(balancing_rig.ACTIVE, 0, START)[0])
    np.testing.assert_allclose(
        onboard.state.bcr, balancing_rig.CAPACITIES_AH / balancing_rig.CAPACITIES_AH.mean() - 1, atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"url": "http://example.org"}, "https"),
        ({"colour": 1}, "colour"),
        ({"source": '{ kind = "radio" }'}, "stdin, replay or can"),
    ],
)
def test_a_wrong_config_is_named(tmp_path, change, words):
    agent = RunningAgent(tmp_path, **{"url": NO_SERVER} | change)
    assert words in agent.do("run", code=2).stderr


@pytest.mark.slow
def test_its_own_wheel_runs_without_the_heavy_libraries(tmp_path):
    pip = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--no-index", "-q"]
    subprocess.run([*pip, EDGE], cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    agent = RunningAgent(tmp_path, NO_SERVER)
    generic = Bundle.generic(PACK)
    spool = Spool(agent.state, 200)
    spool.put_bytes(
        Key.BUNDLE, replace(generic, id=1, network=small_network(generic)).with_self_test().to_bytes()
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
    assert (spool.get(Key.ESTIMATORS)["bundle"], spool.usage()["rows"]) == (1, 60)
