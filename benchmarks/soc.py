"""Every SoC method on the laboratory drive cycles: fitted on the fit files, scored on the test files."""

import importlib.util
import time
from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from benchmarks.drive_data import CELLS, SCORED_FROM_S, Cell, Estimate, score, thinned, with_noise
from benchmarks.soc_peers import with_autotwin, with_filterpy
from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.calibration.lab.recording import Recording
from packsight_models.soc.interface import Estimator
from packsight_models.soc.registry import ESTIMATORS, make_estimator, model_kind

_OCV_R_METHODS = ("sigma-delta-1", "sigma-delta-2")
"""The sigma-delta estimators as printed, which get their paper's OCV-R model."""
_THINNED_INTERVALS_S = (10, 30)
_NOISY_SCORED_FROM_S = 2000
_ROOM_C = 25
_PANASONIC_AT_ROOM = "Panasonic 25"
"""A subset of the Panasonic files, which is reported as if it were one more cell."""


def as_estimate(estimator: Estimator) -> Estimate:
    """Wrap one of our estimators in the form that `score` takes."""

    def estimate(run, guess):
        state = estimator.start(guess)
        trace = estimator.run(state, run.time_s, run.current_a, run.voltage_v, run.temperature_c)
        return trace.soc, trace.soc_std

    return estimate


def methods_for(cell: Cell, names: Sequence[str]) -> dict[str, Estimate]:
    """Fit or train each named method on the cell's fit files."""
    fit_runs = [run for _, run in cell.runs(test=False)]
    profile = fit_profile(fit_runs, cell.capacity_ah, cell.chemistry)
    peers = {
        "filterpy UKF": partial(with_filterpy, profile, unscented=True),
        "autotwin EKF": partial(with_autotwin, profile),
    }
    methods = {}
    trained_by_kind = {}
    for name in names:
        if name in peers:
            methods[name] = peers[name]
            continue
        kind = model_kind(name)
        if kind is not None and kind not in trained_by_kind:
            # Training loads torch, which most methods do not need.
            from packsight_models.soc.baselines.learned.training import train_soc_model

            trained_by_kind[kind] = train_soc_model(fit_runs, cell.capacity_ah, kind)
        method_profile = profile
        if name in _OCV_R_METHODS:
            method_profile = fit_profile(fit_runs, cell.capacity_ah, cell.chemistry, "ocv-r")
        methods[name] = as_estimate(make_estimator(name, method_profile, trained_by_kind.get(kind)))
    return methods


def _variants(method: str, run: Recording, ambient_c: float) -> dict[str, Recording]:
    """Return the versions of a run on which a method is scored."""
    variants = {"1 s": run}
    if method == "default":
        for interval_s in _THINNED_INTERVALS_S:
            variants[f"{interval_s} s, sample"] = thinned(run, interval_s, averaged=False)
            variants[f"{interval_s} s, mean"] = thinned(run, interval_s, averaged=True)
    if method.startswith("sigma-delta") and ambient_c == _ROOM_C:
        variants["noisy"] = with_noise(run)
    return variants


def _score_variants(estimate: Estimate, variants: dict[str, Recording], capacity_ah: float) -> Iterator[dict]:
    """Score and time a method on each variant, from the start and from a third of the way in."""
    for variant, run in variants.items():
        is_noisy = variant == "noisy"
        scored_from_s = _NOISY_SCORED_FROM_S if is_noisy else SCORED_FROM_S
        for from_a_third in (False,) if is_noisy else (False, True):
            started_s = time.process_time()
            figures = score(estimate, run, capacity_ah, from_a_third, scored_from_s)
            seconds = time.process_time() - started_s
            steps = len(run.soc) * (2 / 3 if from_a_third else 1.0)
            yield {"variant": variant, "third": from_a_third, **figures, "seconds": seconds, "steps": steps}


def score_methods(names: Sequence[str]) -> pl.DataFrame:
    """Return a row for each method, test file, start and variant of the protocol."""
    rows = []
    for label, cell in CELLS.items():
        test_runs = cell.runs(test=True)
        _, first_run = test_runs[0]
        for name, estimate in methods_for(cell, names).items():
            # Compile before anything is timed.
            estimate(thinned(first_run, 100, averaged=False), 0.5)
            for ambient_c, run in test_runs:
                groups = [label]
                if label == "Panasonic" and ambient_c == _ROOM_C and "rising" not in run.name:
                    groups.append(_PANASONIC_AT_ROOM)
                for figures in _score_variants(estimate, _variants(name, run, ambient_c), cell.capacity_ah):
                    rows += [{"method": name, "cell": group, **figures} for group in groups]
    return pl.DataFrame(rows)


def rmse_table(scores: pl.DataFrame, by: str) -> pl.DataFrame:
    """Tabulate the mean RMSE from the start and, after a slash, from a third of the way in."""
    means = scores.group_by(by, "cell", "third", maintain_order=True).agg(pl.col("rmse").mean().round(2))
    both = means.group_by(by, "cell", maintain_order=True).agg(pl.col("rmse").cast(str).str.join(" / "))
    return both.pivot("cell", index=by)


def _method_table(scores: pl.DataFrame) -> pl.DataFrame:
    each_file_once = scores.filter(pl.col("cell") != _PANASONIC_AT_ROOM)
    overall = each_file_once.group_by("method").agg(
        worst=pl.col("worst").median().round(1),
        converged_s=pl.col("converged_s").median().round(),
        covered=pl.col("covered").mean().round(),
        steps_per_s=(pl.col("steps").sum() / pl.col("seconds").sum()).round_sig_figs(2).cast(int),
    )
    return rmse_table(scores, "method").join(overall, "method", maintain_order="left")


def _coverage_table(scores: pl.DataFrame) -> pl.DataFrame:
    ours = scores.filter(pl.col("method").is_in(["default", "smoother"]))
    coverage = ours.group_by("method", "cell", "third").agg(pl.col("covered").mean().round())
    return coverage.sort(pl.all()).pivot("cell", index=["method", "third"])


def run() -> None:
    names = [*ESTIMATORS, "filterpy UKF"]
    if importlib.util.find_spec("autotwin_bselib"):
        names.append("autotwin EKF")
    else:
        print("autotwin-bselib is not installed, and is left out; `make bench` installs it.")
    scores = score_methods(names)
    at_1_hz = scores.filter(variant="1 s")
    print(_method_table(at_1_hz))
    print(rmse_table(scores.filter(method="default"), "variant"))
    print(rmse_table(scores.filter(variant="noisy"), "method"))
    print(_coverage_table(at_1_hz))
