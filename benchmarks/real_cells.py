"""Score pack capacity on laboratory cells whose capacity was measured, replayed as the logs of fleets."""

import polars as pl

from benchmarks.replay.cells import FAMILIES
from benchmarks.replay.fleets import Scenario
from benchmarks.replay.scoring import score_replay, summarise

_WHOLE_CYCLES = [Scenario("whole cycles", bms) for bms in ("right", "nameplate", "none")]
_PARTS_OF_CYCLES = [
    Scenario("windows", "right"),
    Scenario("drives", "right"),
    Scenario("windows", "nameplate"),
    Scenario("windows", "nameplate", tested=2),
]

SCENARIOS = {
    "CALCE": _WHOLE_CYCLES + _PARTS_OF_CYCLES,
    "NASA": _WHOLE_CYCLES + _PARTS_OF_CYCLES,
    "A123": _WHOLE_CYCLES,
    # Of these two families, only the charges were published.
    "MIT": [
        Scenario("whole charges", "none"),
        Scenario("windows", "right"),
        Scenario("short charges", "none", tested=4),
    ],
    "LSD": [Scenario("short charges", "none", tested=4)],
}


def run() -> None:
    rows = [
        {"cells": family, **vars(scenario), **summarise(score_replay(FAMILIES[family], scenario))}
        for family, scenarios in SCENARIOS.items()
        for scenario in scenarios
    ]
    print(pl.DataFrame(rows))
