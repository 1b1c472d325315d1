"""Estimate each cell's SoC over a span of time. It is too large to store, so it is worked out on demand."""

import numpy as np

from packsight_compute.queries.health import vehicle_health
from packsight_compute.registry.versions import ModelKind, load_calibration, promoted_version
from packsight_ingest.store import Store
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.equivalent_cell import (
    EQUIVALENT_CELL_SIGNALS,
    EquivalentCellSeries,
    build_equivalent_cell,
)
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry
from packsight_models.soc.cell_ekf import filter_cells, initial_state
from packsight_models.soc.pack_inputs import resistance_scale, rough_soc, shared_steps

_MAX_SPAN = np.timedelta64(32, "D")
"""The longest span that may be asked for: any calendar month, with a day to spare. It bounds the memory."""

_INITIAL_SOC_STD = 0.1
"""How far a cell's SoC may lie from the pack's at the first row, as a fraction. Chosen by judgement."""


def cell_soc(
    store: Store, vehicle_id: str, start: np.datetime64 | None, end: np.datetime64 | None
) -> Telemetry:
    """Estimate the SoC of every cell from `start` to `end`.

    Returns:
        The rows that have a current. Their one signal is named `cell_voltage_v`, whose shape it has, but
        holds SoCs as fractions.

    Raises:
        InputError: The span is open or over a month, the vehicle has no cell profile, or it reported no
            cell voltages in the span.
    """
    if start is None or end is None or end - start > _MAX_SPAN:
        raise InputError("Give a start and an end no more than a month apart.")
    summary = vehicle_health(store, vehicle_id).summary
    profile_version = promoted_version(store, summary.pack_type, ModelKind.PROFILE) if summary else None
    if not (summary and profile_version and summary.layout.nominal_ah):
        raise InputError(f"{vehicle_id} has no cell profile yet. Run `packsight analyze`.")
    telemetry = store.read(vehicle_id, start, end, [*EQUIVALENT_CELL_SIGNALS, "cell_voltage_v"])
    telemetry = telemetry.rows(np.isfinite(telemetry.column("current_a")))
    if not len(telemetry) or "cell_voltage_v" not in telemetry.signals:
        raise InputError(f"{vehicle_id} reported no cell voltages then. Choose another range.")

    calibration = load_calibration(store, profile_version)
    capacity_ah = summary.capacity_ah
    profile = calibration.profile_at(capacity_ah.value) if capacity_ah else calibration.profile
    cell_series = build_equivalent_cell(telemetry, summary.layout.series, summary.layout.nominal_ah)
    soc = _filter_each_cell(cell_series, profile, telemetry.signals["cell_voltage_v"])
    return Telemetry(telemetry.time, {"cell_voltage_v": soc})


def _filter_each_cell(cell_series: EquivalentCellSeries, profile: CellProfile, cell_v: Floats) -> Floats:
    pack_soc = rough_soc(cell_series, profile)
    overpotential_v = profile.overpotential(pack_soc, cell_series.temperature_c, cell_series.currents_a)
    scale = resistance_scale(cell_series, overpotential_v) or 1.0
    steps = shared_steps(cell_series, profile, pack_soc, overpotential_v * scale)
    initial_soc = np.full(cell_v.shape[1], pack_soc[0])
    state = initial_state(initial_soc, _INITIAL_SOC_STD, profile.voltage_std_v)
    return filter_cells(profile.ocv_v, steps.matrix(), cell_v, state)[0]
