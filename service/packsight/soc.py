"""Cell profiles and state of charge, from Python. None of this needs a fleet."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.files.whole_files import read_json, write_json
from packsight_ingest.lab.recordings import read_recording
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark
from packsight_models.calibration.lab.recording import Recording
from packsight_models.capacity.coestimation import coestimate
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.cell.profile import CellProfile
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, parse_chemistry
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.interface import Estimator, SocState, SocTrace
from packsight_models.soc.onboard.rls import identify
from packsight_models.soc.registry import ESTIMATORS, make_estimator, model_kind

__all__ = [
    "METHODS",
    "CellProfile",
    "Estimator",
    "SocModel",
    "SocState",
    "SocTrace",
    "estimate_file",
    "estimator",
    "fit_profile",
    "identify",
    "load_model",
    "load_profile",
    "save",
    "train_model",
]

METHODS = tuple(ESTIMATORS)
_GAP_IN_SAMPLES = 4
_SAME_CELL = (0.7, 1.4)


def fit_profile(
    paths: Iterable[Path | str],
    capacity_ah: float,
    chemistry: str,
    *,
    model: str = "rc",
    optimiser: str = "least-squares",
    plot: Path | str | None = None,
    decimal: DecimalMark | None = None,
) -> CellProfile:
    """As `packsight profile fit`."""
    from packsight_models.calibration.lab import fit

    kind = parse_chemistry(chemistry)
    recordings = _references(paths, capacity_ah, decimal, kind)
    profile = fit.fit_profile(recordings, capacity_ah, kind, model, optimiser)
    if plot:
        from packsight_ingest.lab.fit_plot import write_fit_plot

        write_fit_plot(Path(plot), profile, [(run, fit.modelled_voltage(profile, run)) for run in recordings])
    return profile


def train_model(
    paths: Iterable[Path | str],
    capacity_ah: float,
    method: str,
    *,
    effort: float = 1.0,
    strain: bool = False,
    decimal: DecimalMark | None = None,
) -> SocModel:
    """As `packsight profile train`."""
    if (kind := model_kind(method)) is None:
        learned = ", ".join(name for name in METHODS if model_kind(name))
        raise InputError(f"The method {method} needs no training. Those that do are {learned}.")
    if not 0.01 <= effort <= 10:
        raise InputError(f"The effort must be from 0.01 to 10, not {effort}.")
    recordings = _references(paths, capacity_ah, decimal)
    from packsight_models.soc.baselines.learned.training import train_soc_model

    return train_soc_model(recordings, capacity_ah, kind, effort, strain)


def save(made: CellProfile | SocModel, path: Path | str) -> None:
    write_json(Path(path), made.to_dict())


def load_profile(path: Path | str) -> CellProfile:
    return read_json(Path(path), CellProfile.from_dict, "cell profile", "packsight profile fit")


def load_model(path: Path | str) -> SocModel:
    return read_json(Path(path), SocModel.from_dict, "SoC model", "packsight profile train")


def estimator(
    profile: CellProfile,
    method: str = "default",
    *,
    model: SocModel | None = None,
    longest_step_s: float = MAX_STEP_S,
) -> Estimator:
    """One of `METHODS`. A longer interval between samples than `longest_step_s` is a gap."""
    return make_estimator(method, profile, model, longest_step_s)


def estimate_file(
    path: Path | str,
    profile: CellProfile,
    method: str = "default",
    *,
    model: SocModel | None = None,
    initial_soc: float | None = None,
    capacity_ah: float | None = None,
    capacity_model: CapacityModel | None = None,
    temperature_c: float | None = None,
    decimal: DecimalMark | None = None,
) -> pl.DataFrame:
    """As `packsight soc`: `time_s`, `soc` and `soc_std` for each row of the file.

    With `capacity_model`, each charge updates the capacity, which is given as `capacity_ah`.
    """
    options = TableOptions(decimal=decimal)
    run = read_recording(
        Path(path), profile.capacity_ah, reference=False, temperature_c=temperature_c, options=options
    )
    steps_s = np.diff(run.time_s[np.isfinite(run.time_s)])
    longest_step_s = max(MAX_STEP_S, _GAP_IN_SAMPLES * float(np.median(steps_s)) if len(steps_s) else 0.0)
    chosen = make_estimator(method, profile, model, longest_step_s)
    if model and model.takes_strain and not np.isfinite(run.strain_ue).any():
        raise InputError(f"{path}: the model was trained with strain_ue, which this file lacks. Add it.")
    if initial_soc is None:
        initial_soc = float(profile.soc_at(run.voltage_v[np.isfinite(run.voltage_v)][:1])[0])
    state = chosen.start(initial_soc)
    if capacity_ah is not None:
        state.update_capacity(capacity_ah)
    more = {}
    if capacity_model is None:
        trace = chosen.run(state, run.time_s, run.current_a, run.voltage_v, run.temperature_c, run.strain_ue)
    elif not _SAME_CELL[0] < capacity_model.rated_ah / profile.capacity_ah < _SAME_CELL[1]:
        raise InputError(
            f"The capacity model is of a {capacity_model.rated_ah:g} Ah cell, and the profile of a "
            f"{profile.capacity_ah:g} Ah one. Give two of the same cell type."
        )
    else:
        trace, more["capacity_ah"] = coestimate(chosen, state, run, capacity_model)
    return pl.DataFrame({"time_s": run.time_s, **vars(trace), **more}, nan_to_null=True)


def _references(
    paths: Iterable[Path | str],
    capacity_ah: float,
    decimal: DecimalMark | None,
    chemistry: Chemistry | None = None,
) -> list[Recording]:
    if not 0 < capacity_ah < math.inf:
        raise InputError(f"The capacity must be above 0 Ah, not {capacity_ah}.")
    listed = [paths] if isinstance(paths, str | Path) else list(paths)
    if not listed:
        raise InputError("Give at least one file.")
    options = TableOptions(decimal=decimal)
    return [
        read_recording(Path(path), capacity_ah, reference=True, chemistry=chemistry, options=options)
        for path in listed
    ]
