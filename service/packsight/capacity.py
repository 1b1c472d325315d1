"""Estimate a cell's capacity from part of a charge, and forecast its life. None of this needs a fleet."""

import math
from pathlib import Path
from typing import Any

from packsight_ingest.files.whole_files import read_binary, write_atomically
from packsight_ingest.lab.ageing_tables import read_capacities, read_charge_curves, read_family
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DateOrder, DecimalMark
from packsight_models.capacity.learned.model import METHODS, CapacityModel
from packsight_models.forecast.fade_curve import BASELINE_CYCLES, FadeCurve, fade_curve_from_cycles
from packsight_models.forecast.forecaster import Forecaster
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.errors import InputError

__all__ = ["METHODS", "CapacityModel", "estimate", "forecast", "load", "save", "train"]

_MIN_THRESHOLD = 0.3
"""Lowest end-of-life threshold, as a fraction of the first capacity. It was chosen by judgement."""

_NO_FADE_SEEN = (
    "Neither its history nor its peers show how fast it fades. Give more cycles, or peers that aged further."
)


def train(
    folder: Path | str,
    rated_ah: float,
    *,
    method: str | None = None,
    window: float | None = None,
    start: CapacityModel | None = None,
    freeze: int | None = None,
    prune: bool = False,
    effort: float = 1.0,
    seed: int = 0,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> CapacityModel:
    """Train a capacity model on cells whose capacity was measured, as `packsight capacity train` does.

    Args:
        folder: Folder with `capacity.csv` (`cell`, `cycle`, `discharge_capacity_ah`) and a file of charges
            for each cell (`cycle`, `time_s`, `current_a`, `voltage_v`, and optionally `temperature_c`).
        rated_ah: Rated capacity of the cells, in Ah.
        method: One of `METHODS`. If None, it is the method of `start`, or else `"default"`.
        window: Charge that `cnn` or `lssvm` reads at a time, as a fraction of the rated capacity from
            0.1 to 0.8. If None, it is the window of `start`, or else the method's usual one.
        start: Trained model to transfer from. LS-SVM models cannot be transferred.
        freeze: Number of leading layers of `start` that keep their weights.
        prune: Whether to prune the dense layers. Only `cnn` can be pruned.
        effort: Factor on the length of training, from 0.01 to 10.
        seed: Seed of the random draws, 0 or more.
        decimal: Decimal mark of the files, `"point"` or `"comma"`, where their numbers leave it open.
        encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
        sheet: Name of the workbook's sheet to read.
        timezone: Zone of times that name none, such as `"Europe/London"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

    Returns:
        The model. Its `facts` say what it was trained on and how it did on held-out cells.

    Raises:
        InputError: A file cannot be read, there are too few charges, or the options do not go together.
    """
    if not 0 < rated_ah < math.inf:
        raise InputError(f"The rated capacity must be above 0 Ah, not {rated_ah}.")
    labelled_curves = read_family(
        Path(folder), rated_ah, TableOptions(encoding, decimal, sheet, timezone, date_order)
    )

    # PyTorch takes seconds to load, so bad files are refused first.
    from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model

    default_method = start.method if start else "default"
    options = TrainingOptions(
        method=method or default_method,
        window_share=window,
        start=start,
        frozen=freeze,
        prune=prune,
        effort=effort,
        seed=seed,
    )
    return train_capacity_model(labelled_curves, rated_ah, options)


def save(model: CapacityModel, path: Path | str) -> None:
    """Write a capacity model to a zip file, which holds no code.

    Args:
        model: Model from `train` or `load`.
        path: File to write. An existing file is replaced only once the new one is complete.

    Raises:
        InputError: The file cannot be written there.
    """
    write_atomically(Path(path), model.to_bytes())


def load(path: Path | str) -> CapacityModel:
    """Read a capacity model.

    Args:
        path: File written by `save` or by `packsight capacity train`.

    Returns:
        The model.

    Raises:
        InputError: The file is missing, damaged or not a capacity model.
    """
    return read_binary(Path(path), CapacityModel.from_bytes, "capacity model", "packsight capacity train")


def estimate(
    path: Path | str,
    model: CapacityModel,
    *,
    track: bool = False,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> list[dict[str, Any]]:
    """Estimate the capacity from each cycle's partial charge, as `packsight capacity estimate` does.

    Args:
        path: One cell's charges, with the columns `cycle`, `time_s`, `current_a`, `voltage_v` and
            optionally `temperature_c`.
        model: Model trained on cells of the same type.
        track: Whether to fuse each cycle's estimate with those of the earlier cycles.
        decimal: Decimal mark of the file, `"point"` or `"comma"`, where its numbers leave it open.
        encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
        sheet: Name of the workbook's sheet to read.
        timezone: Zone of times that name none, such as `"Europe/London"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

    Returns:
        A dict for each cycle, with `cycle`, `capacity_ah` and `why_unknown`. `capacity_ah` holds the
        estimate `value` and its 90% interval `low` to `high`, in Ah. It is None if the model declined the
        charge, and `why_unknown` then gives the reason.

    Raises:
        InputError: The file cannot be read, lacks a column, or its time runs backwards.
    """
    curves = read_charge_curves(
        Path(path), model.rated_ah, TableOptions(encoding, decimal, sheet, timezone, date_order)
    )
    cycles = list(curves)
    readings = model.judge(list(curves.values()), cycles if track else None)
    estimates = []
    for cycle, soh, soh_std, why_unknown in zip(
        cycles, readings.share, readings.std, readings.why_unknown, strict=True
    ):
        capacity_ah = None
        if not why_unknown:
            capacity_ah = _interval(
                value=model.rated_ah * soh,
                low=model.rated_ah * (soh - Z_90 * soh_std),
                high=model.rated_ah * (soh + Z_90 * soh_std),
            )
        estimates.append({"cycle": cycle, "capacity_ah": capacity_ah, "why_unknown": why_unknown})
    return estimates


def forecast(
    history: Path | str,
    peers: Path | str,
    threshold: float = 0.8,
    *,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> list[dict[str, Any]]:
    """Forecast the cycle at which each cell reaches its end of life, as `packsight forecast` does.

    Args:
        history: The cells to forecast, with the columns `cell`, `cycle` and `discharge_capacity_ah`.
        peers: The same columns for cells that have aged further. A cell that is in both files is never
            used as its own peer.
        threshold: End of life, as a fraction of the median capacity of the first ten cycles, from 0.3 to
            under 1.
        decimal: Decimal mark of the files, `"point"` or `"comma"`, where their numbers leave it open.
        encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
        sheet: Name of the workbook's sheet to read.
        timezone: Zone of times that name none, such as `"Europe/London"`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

    Returns:
        A dict for each cell, with `cell`, `end_cycle`, `method` and `why_unknown`. `end_cycle` holds the
        forecast `value` and its 90% interval `low` to `high`, in cycles. It is None if no forecast can be
        made, and `why_unknown` then gives the reason.

    Raises:
        InputError: The threshold is out of range, or a file cannot be read.
    """
    if not _MIN_THRESHOLD <= threshold < 1:
        raise InputError(
            f"The threshold is a share of the first capacity from {_MIN_THRESHOLD} to under 1, "
            f"not {threshold}."
        )
    options = TableOptions(encoding, decimal, sheet, timezone, date_order)
    curves = _read_fade_curves(Path(history), options)
    peer_curves = _read_fade_curves(Path(peers), options)
    return [_forecast_cell(cell, curve, peer_curves, threshold) for cell, curve in curves.items()]


def _read_fade_curves(path: Path, options: TableOptions) -> dict[str, FadeCurve | None]:
    """Read each cell's fade curve, which is None for a cell with too few cycles for a baseline."""
    curves: dict[str, FadeCurve | None] = {}
    for cell, (cycles, capacity_ah) in read_capacities(path, options).items():
        has_baseline = len(cycles) >= BASELINE_CYCLES
        curves[cell] = fade_curve_from_cycles(cycles.astype(float), capacity_ah) if has_baseline else None
    return curves


def _forecast_cell(
    cell: str, curve: FadeCurve | None, peer_curves: dict[str, FadeCurve | None], threshold: float
) -> dict[str, Any]:
    no_forecast = {"cell": cell, "end_cycle": None, "method": None}
    if curve is None:
        return no_forecast | {"why_unknown": f"A forecast needs {BASELINE_CYCLES} cycles."}
    # Two data sets may reuse a name, so a peer is the same cell only if its baseline agrees too.
    other_cells = [
        peer
        for name, peer in peer_curves.items()
        if peer and not (name == cell and _have_same_baseline(curve, peer))
    ]
    life = Forecaster([curve, *other_cells]).forecast(0, threshold)
    if not life.is_informative:
        return no_forecast | {"why_unknown": _NO_FADE_SEEN}
    return {"cell": cell, "end_cycle": _interval(*life.interval), "method": life.method, "why_unknown": None}


def _have_same_baseline(curve: FadeCurve, other: FadeCurve) -> bool:
    return math.isclose(curve.baseline_ah, other.baseline_ah, rel_tol=1e-6)


def _interval(value: float, low: float, high: float) -> dict[str, float]:
    """Return a figure and its interval to six significant digits, with nothing below zero."""
    figures = {"value": value, "low": low, "high": high}
    return {name: float(f"{max(figure, 0):.6g}") for name, figure in figures.items()}
