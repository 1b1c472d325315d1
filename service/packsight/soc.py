"""Fit cell profiles and estimate one cell's state of charge (SoC). None of this needs a fleet."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.files.whole_files import read_json, write_json
from packsight_ingest.lab.recordings import read_recording
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DateOrder, DecimalMark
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
"""The names of the SoC methods."""

_GAP_IN_SAMPLES = 4
"""In a slowly logged file, a step of more than this many usual intervals is a gap. Chosen by judgement."""

_SAME_CELL_TYPE_RATIO = (0.7, 1.4)
"""Range of a capacity model's rating over a profile's capacity for one cell type. Chosen by judgement."""


def fit_profile(
    paths: Iterable[Path | str],
    capacity_ah: float,
    chemistry: str,
    *,
    model: str = "rc",
    optimiser: str = "least-squares",
    plot: Path | str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> CellProfile:
    """Fit a cell profile to laboratory recordings, as `packsight profile fit` does.

    Args:
        paths: Slow OCV runs and drive cycles in any order, with the columns `time_s`, `current_a`
            (positive when charging), `voltage_v`, and optionally `soc_ref` (a fraction) and `temperature_c`.
        capacity_ah: Capacity that `soc_ref` is a fraction of, in Ah.
        chemistry: `"nmc"`, `"nca"`, `"lfp"`, `"lco"` or `"lmo"`.
        model: Voltage model: `"rc"`, `"ocv-r"`, `"shu"` or `"fra"`.
        optimiser: `"least-squares"`, or `"genetic"` to search the time constants of `rc` or all of `shu`.
        plot: HTML file to write a plot of the fit to, if one is wanted.
        decimal: Decimal mark of the files, `"point"` or `"comma"`, where their numbers leave it open.
        encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
        sheet: Name of the workbook's sheet to read.
        timezone: Zone of times that name none, such as `"Europe/London"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

    Returns:
        The profile, which holds for the temperatures of the recordings.

    Raises:
        InputError: An argument is out of range, or a file cannot be read or has implausible units or signs.
    """
    from packsight_models.calibration.lab import fit

    cell_chemistry = parse_chemistry(chemistry)
    options = TableOptions(encoding, decimal, sheet, timezone, date_order)
    recordings = _read_reference_recordings(paths, capacity_ah, options, cell_chemistry)
    profile = fit.fit_profile(recordings, capacity_ah, cell_chemistry, model, optimiser)
    if plot:
        from packsight_ingest.lab.fit_plot import write_fit_plot

        modelled = [(recording, fit.modelled_voltage(profile, recording)) for recording in recordings]
        write_fit_plot(Path(plot), profile, modelled)
    return profile


def train_model(
    paths: Iterable[Path | str],
    capacity_ah: float,
    method: str,
    *,
    effort: float = 1.0,
    strain: bool = False,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> SocModel:
    """Train one of the learned SoC methods, as `packsight profile train` does.

    Args:
        paths: Drive cycles, with the same columns as for `fit_profile`.
        capacity_ah: Capacity that `soc_ref` is a fraction of, in Ah.
        method: `"dense"`, `"gru"`, `"svr"`, `"anfis"`, `"dense-kf"` or `"gp"`.
        effort: Factor on the length of training, from 0.01 to 10.
        strain: Whether `gp` takes the column `strain_ue`, in microstrain, as an input.
        decimal: Decimal mark of the files, `"point"` or `"comma"`, where their numbers leave it open.
        encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
        sheet: Name of the workbook's sheet to read.
        timezone: Zone of times that name none, such as `"Europe/London"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

    Returns:
        The model, for the `model` argument of `estimator` and `estimate_file`.

    Raises:
        InputError: The method needs no training, an argument is out of range, or a file cannot be used.
    """
    kind = model_kind(method)
    if kind is None:
        learned_methods = ", ".join(name for name in METHODS if model_kind(name))
        raise InputError(f"The method {method} needs no training. Those that do are {learned_methods}.")
    if not 0.01 <= effort <= 10:
        raise InputError(f"The effort must be from 0.01 to 10, not {effort}.")
    options = TableOptions(encoding, decimal, sheet, timezone, date_order)
    recordings = _read_reference_recordings(paths, capacity_ah, options)

    # PyTorch takes seconds to load, so bad files are refused first.
    from packsight_models.soc.baselines.learned.training import train_soc_model

    return train_soc_model(recordings, capacity_ah, kind, effort, strain)


def save(made: CellProfile | SocModel, path: Path | str) -> None:
    """Write a cell profile or a SoC model as JSON.

    Args:
        made: Result of `fit_profile` or `train_model`.
        path: File to write. An existing file is replaced only once the new one is complete.

    Raises:
        InputError: The file cannot be written there.
    """
    write_json(Path(path), made.to_dict())


def load_profile(path: Path | str) -> CellProfile:
    """Read a cell profile.

    Args:
        path: File written by `save` or by `packsight profile fit`.

    Returns:
        The profile.

    Raises:
        InputError: The file is missing, damaged or not a cell profile.
    """
    return read_json(Path(path), CellProfile.from_dict, "cell profile", "packsight profile fit")


def load_model(path: Path | str) -> SocModel:
    """Read the model of a learned SoC method.

    Args:
        path: File written by `save` or by `packsight profile train`.

    Returns:
        The model.

    Raises:
        InputError: The file is missing, damaged or not a SoC model.
    """
    return read_json(Path(path), SocModel.from_dict, "SoC model", "packsight profile train")


def estimator(
    profile: CellProfile,
    method: str = "default",
    *,
    model: SocModel | None = None,
    longest_step_s: float = MAX_STEP_S,
) -> Estimator:
    """Make a SoC estimator, to be stepped sample by sample or run over arrays.

    Args:
        profile: Profile of the cell.
        method: One of `METHODS`.
        model: Trained model, which the learned methods need.
        longest_step_s: Longest interval between samples over which charge is counted, in seconds.
            A longer one is a gap.

    Returns:
        The estimator. It keeps no state of its own: `start` gives the state of one cell.

    Raises:
        InputError: The method is unknown, or `model` is missing or was trained for another method.
    """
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
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> pl.DataFrame:
    """Estimate the SoC at each row of one cell's recording, as `packsight soc` does.

    Args:
        path: Recording with the columns `time_s`, `current_a` (positive when charging), `voltage_v` and
            optionally `temperature_c`. A column `soc_ref` is never read.
        profile: Profile of the cell.
        method: One of `METHODS`.
        model: Trained model, which the learned methods need.
        initial_soc: Guess of the first SoC, as a fraction. If None, the first voltage is taken as the OCV.
        capacity_ah: Present capacity of the cell in Ah, if it is not the profile's.
        capacity_model: Model with which each charge in the file updates the capacity.
        temperature_c: Temperature of the cell in °C, for a file that gives none.
        decimal: Decimal mark of the file, `"point"` or `"comma"`, where its numbers leave it open.
        encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
        sheet: Name of the workbook's sheet to read.
        timezone: Zone of times that name none, such as `"Europe/London"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

    Returns:
        A frame with `time_s`, `soc` and its standard deviation `soc_std`, both as fractions. `soc_std` is
        null for a method that has no uncertainty. With `capacity_model` the frame also has `capacity_ah`.

    Raises:
        InputError: The file cannot be used, an argument is out of range, or a model does not suit the
            method, the file or the profile.
    """
    recording = read_recording(
        Path(path),
        profile.capacity_ah,
        reference=False,
        temperature_c=temperature_c,
        options=TableOptions(encoding, decimal, sheet, timezone, date_order),
    )
    soc_estimator = make_estimator(method, profile, model, _gap_threshold_s(recording))
    if model and model.takes_strain and not np.isfinite(recording.strain_ue).any():
        raise InputError(f"{path}: the model was trained with strain_ue, which this file lacks. Add it.")

    if initial_soc is None:
        initial_soc = _soc_from_first_voltage(recording, profile)
    state = soc_estimator.start(initial_soc)
    if capacity_ah is not None:
        state.update_capacity(capacity_ah)

    capacity_column = {}
    if capacity_model is None:
        trace = soc_estimator.run(
            state,
            recording.time_s,
            recording.current_a,
            recording.voltage_v,
            recording.temperature_c,
            recording.strain_ue,
        )
    else:
        _check_same_cell_type(capacity_model, profile)
        trace, capacity_column["capacity_ah"] = coestimate(soc_estimator, state, recording, capacity_model)
    columns = {"time_s": recording.time_s, "soc": trace.soc, "soc_std": trace.soc_std}
    return pl.DataFrame(columns | capacity_column, nan_to_null=True)


def _gap_threshold_s(recording: Recording) -> float:
    steps_s = np.diff(recording.time_s[np.isfinite(recording.time_s)])
    if not len(steps_s):
        return MAX_STEP_S
    return max(MAX_STEP_S, _GAP_IN_SAMPLES * float(np.median(steps_s)))


def _soc_from_first_voltage(recording: Recording, profile: CellProfile) -> float:
    valid_voltages_v = recording.voltage_v[np.isfinite(recording.voltage_v)]
    return float(profile.soc_at(valid_voltages_v[:1])[0])


def _check_same_cell_type(capacity_model: CapacityModel, profile: CellProfile) -> None:
    min_ratio, max_ratio = _SAME_CELL_TYPE_RATIO
    if not min_ratio < capacity_model.rated_ah / profile.capacity_ah < max_ratio:
        raise InputError(
            f"The capacity model is of a {capacity_model.rated_ah:g} Ah cell, and the profile of a "
            f"{profile.capacity_ah:g} Ah one. Give two of the same cell type."
        )


def _read_reference_recordings(
    paths: Iterable[Path | str],
    capacity_ah: float,
    options: TableOptions,
    chemistry: Chemistry | None = None,
) -> list[Recording]:
    """Read recordings together with their reference SoC, for fitting or training."""
    if not 0 < capacity_ah < math.inf:
        raise InputError(f"The capacity must be above 0 Ah, not {capacity_ah}.")
    files = [paths] if isinstance(paths, str | Path) else list(paths)
    if not files:
        raise InputError("Give at least one file.")
    return [
        read_recording(Path(file), capacity_ah, reference=True, chemistry=chemistry, options=options)
        for file in files
    ]
