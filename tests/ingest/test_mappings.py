"""Users' mappings, written by hand or drafted."""

import numpy as np
import pytest

from packsight import InputError
from tests.ingest.log_files import START_S, stored_times

MAPPING = """
version = 1
[time]
column = "Stamp"
spelling = "%d.%m.%Y %H:%M"
zone = "+01:00"
[signals]
current_a = { column = "I", unit = "mA", sign = "discharge-positive", invalid = [9999] }
voltage_v = { column = "U", unit = "V", scale = 0.1 }
cell_voltage_v = { list_column = "Cells", unit = "mV" }
probe_temperature_c = { run_from = "T", unit = "degC", offset = -40 }
"""

LOG = """\
Stamp,I,U,Cells,T,
01.02.2024 10:00,1500,3501,"[3712, 3700]",60,61
01.02.2024 10:01,9999,3500,,60,
"""


def test_a_mapping_gives_units_sign_codes_lists_and_runs(import_log, fleet, tmp_path):
    (tmp_path / "map.toml").write_text(MAPPING)
    import_log(LOG, format=tmp_path / "map.toml")
    telemetry = fleet.telemetry("v")
    assert stored_times(fleet)[0] == "2024-02-01T09:00:00"
    np.testing.assert_array_equal(telemetry.current_a, [-1.5, np.nan])
    np.testing.assert_array_equal(telemetry.voltage_v, [350.1, 350])
    np.testing.assert_array_equal(telemetry.cell_voltage_v[0], np.float32([3.712, 3.7]))
    np.testing.assert_array_equal(telemetry.probe_temperature_c[0], [20, 21])


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"mA"', '"furlong"', r"signals\.current_a.*furlong"),
        ("scale", "scael", r"signals\.voltage_v\.scael: no such key"),
        ('sign = "discharge-positive", ', "", r"signals\.current_a.*needs sign"),
        ('"degC"', '["degC", "K"]', "give one unit"),
        ("version = 1", "version = 2", "has version 2"),
    ],
)
def test_a_mistake_in_a_mapping_is_named(import_log, tmp_path, right, wrong, message):
    (tmp_path / "map.toml").write_text(MAPPING.replace(right, wrong))
    with pytest.raises(InputError, match=message):
        import_log(LOG, format=tmp_path / "map.toml")


@pytest.mark.slow
def test_a_draft_finds_the_units_and_the_sign_and_asks_for_the_rest(fleet, packsight, tmp_path):
    # The voltage and the SoC fall while the current is +50 A, so the file counts discharge as positive.
    rows = "".join(f"{START_S + 30 * row};50;{400 - row / 10};{90 - row / 5};20\n" for row in range(200))
    path = tmp_path / "a.csv"
    path.write_text("Stamp;Current [A];Pack voltage;SOC;Batt temp\n" + rows)
    draft = packsight("draft", path).stdout
    comments = [line for line in draft.splitlines() if "#" in line]
    assert comments == ["# Nothing tells the unit of temperature_c. Check it."]

    (tmp_path / "a.toml").write_text(draft)
    fleet.import_files(path, vehicle="a", format=tmp_path / "a.toml")
    assert fleet.telemetry_frame("a").select("current_a", "bms_soc").row(0) == (-50, 0.9)
