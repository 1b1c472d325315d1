"""Each cell's SoC over a span of time, worked out when asked for."""

import numpy as np

from packsight_compute.queries.health import vehicle_health
from packsight_compute.registry.versions import ModelKind, load_calibration, promoted_version
from packsight_ingest.store import Store
from packsight_models.preprocessing.equivalent_cell import EQUIVALENT_CELL_SIGNALS, build_equivalent_cell
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry
from packsight_models.soc.cell_ekf import filter_cells, initial_state
from packsight_models.soc.pack_inputs import resistance_scale, rough_soc, shared_steps

_LONGEST = np.timedelta64(32, "D")


def cell_soc(
    store: Store, vehicle_id: str, start: np.datetime64 | None, end: np.datetime64 | None
) -> Telemetry:
    """The rows that have a current, with SoCs in the place of `cell_voltage_v`."""
    if start is None or end is None or end - start > _LONGEST:
        raise InputError("Give a start and an end no more than a month apart.")
    summary = vehicle_health(store, vehicle_id).summary
    stored = summary and promoted_version(store, summary.pack_type, ModelKind.PROFILE)
    if not (summary and stored and summary.layout.nominal_ah):
        raise InputError(f"{vehicle_id} has no cell profile yet. Run `packsight analyze`.")
    rows = store.read(vehicle_id, start, end, [*EQUIVALENT_CELL_SIGNALS, "cell_voltage_v"])
    rows = rows.rows(np.isfinite(rows.column("current_a")))
    if not len(rows) or "cell_voltage_v" not in rows.signals:
        raise InputError(f"{vehicle_id} reported no cell voltages then. Choose another range.")
    calibration, cell_v = load_calibration(store, stored), rows.signals["cell_voltage_v"]
    profile = (
        calibration.profile_at(summary.capacity_ah.value) if summary.capacity_ah else calibration.profile
    )
    cell_series = build_equivalent_cell(rows, summary.layout.series, summary.layout.nominal_ah)
    guess = rough_soc(cell_series, profile)
    overpotential_v = profile.overpotential(guess, cell_series.temperature_c, cell_series.currents_a)
    steps = shared_steps(
        cell_series, profile, guess, overpotential_v * (resistance_scale(cell_series, overpotential_v) or 1.0)
    )
    state = initial_state(np.full(cell_v.shape[1], guess[0]), 0.1, profile.voltage_std_v)
    return Telemetry(
        rows.time, {"cell_voltage_v": filter_cells(profile.ocv_v, steps.matrix(), cell_v, state)[0]}
    )
