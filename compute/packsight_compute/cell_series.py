"""Each cell's SoC over a span of time, worked out when asked for."""

import numpy as np

from packsight_compute.health import vehicle_health
from packsight_compute.registry.versions import Kind, calibration_of, in_use
from packsight_ingest.store import Store
from packsight_models.errors import InputError
from packsight_models.field.filtering import first_guess, resistance_scale, shared_steps
from packsight_models.field.track import TRACK_SIGNALS, build_track
from packsight_models.signals import Telemetry
from packsight_models.soc.cell_ekf import filter_cells, initial_state

_LONGEST = np.timedelta64(32, "D")


def cell_soc(
    store: Store, vehicle_id: str, start: np.datetime64 | None, end: np.datetime64 | None
) -> Telemetry:
    """The rows that have a current, with SoCs in the place of `cell_voltage_v`."""
    if start is None or end is None or end - start > _LONGEST:
        raise InputError("Give a start and an end no more than a month apart.")
    summary = vehicle_health(store, vehicle_id).summary
    stored = summary and in_use(store, summary.pack_type, Kind.PROFILE)
    if not (summary and stored and summary.layout.nominal_ah):
        raise InputError(f"{vehicle_id} has no cell profile yet. Run `packsight analyze`.")
    rows = store.read(vehicle_id, start, end, [*TRACK_SIGNALS, "cell_voltage_v"])
    rows = rows.rows(np.isfinite(rows.column("current_a")))
    if not len(rows) or "cell_voltage_v" not in rows.signals:
        raise InputError(f"{vehicle_id} reported no cell voltages then. Choose another range.")
    calibration, cell_v = calibration_of(store, stored), rows.signals["cell_voltage_v"]
    profile = (
        calibration.profile_at(summary.capacity_ah.value) if summary.capacity_ah else calibration.profile
    )
    track = build_track(rows, summary.layout.series, summary.layout.nominal_ah)
    guess = first_guess(track, profile)
    overpotential_v = profile.overpotential(guess, track.temperature_c, track.currents_a)
    steps = shared_steps(
        track, profile, guess, overpotential_v * (resistance_scale(track, overpotential_v) or 1.0)
    )
    state = initial_state(np.full(cell_v.shape[1], guess[0]), 0.1, profile.voltage_std_v)
    return Telemetry(
        rows.time, {"cell_voltage_v": filter_cells(profile.ocv_v, steps.matrix(), cell_v, state)[0]}
    )
