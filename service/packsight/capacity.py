"""Capacity from pieces of a charge, and life forecasts, from Python. None of this needs a fleet."""

import math
from pathlib import Path
from typing import Any

from packsight_ingest.files.whole_files import read_binary, write_atomically
from packsight_ingest.lab.ageing_tables import read_capacities, read_charge_curves, read_family
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark
from packsight_models.capacity.learned.model import METHODS, CapacityModel
from packsight_models.forecast.fade_curve import BASELINE_CYCLES, FadeCurve, fade_curve_from_cycles
from packsight_models.forecast.forecaster import Forecaster
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.errors import InputError

__all__ = ["METHODS", "CapacityModel", "estimate", "forecast", "load", "save", "train"]

_UNTELLING = (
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
) -> CapacityModel:
    """As `packsight capacity train`. Without `method`, it is that of `start`, or else the default."""
    if not 0 < rated_ah < math.inf:
        raise InputError(f"The rated capacity must be above 0 Ah, not {rated_ah}.")
    labelled = read_family(Path(folder), rated_ah, TableOptions(decimal=decimal))
    from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model

    recipe = TrainingOptions(
        method or (start.method if start else "default"), window, start, freeze, prune, effort, seed
    )
    return train_capacity_model(labelled, rated_ah, recipe)


def save(model: CapacityModel, path: Path | str) -> None:
    write_atomically(Path(path), model.to_bytes())


def load(path: Path | str) -> CapacityModel:
    return read_binary(Path(path), CapacityModel.from_bytes, "capacity model", "packsight capacity train")


def estimate(
    path: Path | str, model: CapacityModel, *, cell_series: bool = False, decimal: DecimalMark | None = None
) -> list[dict[str, Any]]:
    """The `estimates` of `packsight capacity estimate --json`."""
    pieces = read_charge_curves(Path(path), model.rated_ah, TableOptions(decimal=decimal))
    found = model.judge(list(pieces.values()), list(pieces) if cell_series else None)
    return [
        {
            "cycle": cycle,
            "capacity_ah": None
            if why
            else _interval(*(model.rated_ah * (share + k * Z_90 * std) for k in (0, -1, 1))),
            "why_unknown": why,
        }
        for cycle, share, std, why in zip(pieces, found.share, found.std, found.why_unknown, strict=True)
    ]


def forecast(
    history: Path | str, peers: Path | str, threshold: float = 0.8, *, decimal: DecimalMark | None = None
) -> list[dict[str, Any]]:
    """The `forecasts` of `packsight forecast --json`. No cell is its own peer, even if in both files."""
    if not 0.3 <= threshold < 1:
        raise InputError(
            f"The threshold is a share of the first capacity from 0.3 to under 1, not {threshold}."
        )
    cells, others = (_curves(Path(path), decimal) for path in (history, peers))
    forecasts = []
    for cell, curve in cells.items():
        entry: dict[str, Any] = {"cell": cell, "end_cycle": None, "method": None}
        if curve is None:
            forecasts.append(entry | {"why_unknown": f"A forecast needs {BASELINE_CYCLES} cycles."})
            continue
        known = [
            other
            for name, other in others.items()
            if other and not (name == cell and _is_start(curve, other))
        ]
        found = Forecaster([curve, *known]).forecast(0, threshold)
        entry |= {"end_cycle": _interval(*found.interval), "method": found.method} if found.telling else {}
        forecasts.append(entry | {"why_unknown": None if found.telling else _UNTELLING})
    return forecasts


def _curves(path: Path, decimal: DecimalMark | None) -> dict[str, FadeCurve | None]:
    return {
        cell: fade_curve_from_cycles(cycle.astype(float), capacity_ah)
        if len(cycle) >= BASELINE_CYCLES
        else None
        for cell, (cycle, capacity_ah) in read_capacities(path, TableOptions(decimal=decimal)).items()
    }


def _is_start(curve: FadeCurve, other: FadeCurve) -> bool:
    return math.isclose(curve.baseline_ah, other.baseline_ah, rel_tol=1e-6)


def _interval(*figures: float) -> dict[str, float]:
    return {
        name: float(f"{max(v, 0):.6g}") for name, v in zip(("value", "low", "high"), figures, strict=True)
    }
