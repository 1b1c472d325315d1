"""Every SoC method on the laboratory drive cycles: fitted on the fit files, scored on the test files."""

import importlib.util
import time
from functools import partial

import polars as pl

from benchmarks.drive_data import CELLS, Cell, Estimate, every, noisy, score
from benchmarks.soc_peers import with_autotwin, with_filterpy
from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.soc.interface import Estimator
from packsight_models.soc.registry import ESTIMATORS, make_estimator, model_kind

_AS_PRINTED = ("sigma-delta-1", "sigma-delta-2")


def as_estimate(estimator: Estimator) -> Estimate:
    def estimate(run, guess):
        trace = estimator.run(
            estimator.start(guess), run.time_s, run.current_a, run.voltage_v, run.temperature_c
        )
        return trace.soc, trace.soc_std

    return estimate


def methods_for(cell: Cell, names) -> dict[str, Estimate]:
    """The sigma-delta estimators as printed get their paper's OCV-R model."""
    fitted_on = [run for _, run in cell.runs(test=False)]
    profile = fit_profile(fitted_on, cell.capacity_ah, cell.chemistry)
    peers = {
        "filterpy UKF": partial(with_filterpy, profile, unscented=True),
        "autotwin EKF": partial(with_autotwin, profile),
    }
    methods, trained = {}, {None: None}
    for name in names:
        if name in peers:
            methods[name] = peers[name]
            continue
        if (kind := model_kind(name)) not in trained:
            from packsight_models.soc.baselines.learned.training import train_soc_model

            trained[kind] = train_soc_model(fitted_on, cell.capacity_ah, kind)
        own = (
            fit_profile(fitted_on, cell.capacity_ah, cell.chemistry, "ocv-r")
            if name in _AS_PRINTED
            else profile
        )
        methods[name] = as_estimate(make_estimator(name, own, trained[kind]))
    return methods


def score_methods(names) -> pl.DataFrame:
    """A row for each method, test file, start and variant of the protocol."""
    rows = []
    for label, cell in CELLS.items():
        tests = cell.runs(test=True)
        for name, estimate in methods_for(cell, names).items():
            estimate(every(tests[0][1], 100, averaged=False), 0.5)
            for ambient_c, run in tests:
                variants = {"1 s": run}
                if name == "default":
                    variants |= {
                        f"{n} s, {'mean' if a else 'sample'}": every(run, n, a)
                        for n in (10, 30)
                        for a in (0, 1)
                    }
                if name.startswith("sigma-delta") and ambient_c == 25:
                    variants["noisy"] = noisy(run)
                groups = [label] + ["Panasonic 25"] * (
                    label == "Panasonic" and ambient_c == 25 and "rising" not in run.name
                )
                for variant, given in variants.items():
                    for third in (False,) if variant == "noisy" else (False, True):
                        began = time.process_time()
                        found = score(
                            estimate, given, cell.capacity_ah, third, 2000 if variant == "noisy" else 300
                        )
                        found |= {
                            "seconds": time.process_time() - began,
                            "steps": len(given.soc) * (1 - third / 3),
                        }
                        rows += [
                            {"method": name, "variant": variant, "cell": g, "third": third} | found
                            for g in groups
                        ]
    return pl.DataFrame(rows)


def rmse_table(scores: pl.DataFrame, by: str) -> pl.DataFrame:
    """Mean RMSE from the start, and after the slash from a third of the way in."""
    means = scores.group_by(by, "cell", "third", maintain_order=True).agg(pl.col("rmse").mean().round(2))
    both = means.group_by(by, "cell", maintain_order=True).agg(pl.col("rmse").cast(str).str.join(" / "))
    return both.pivot("cell", index=by)


def run() -> None:
    names = [*ESTIMATORS, "filterpy UKF"]
    if importlib.util.find_spec("autotwin_bselib"):
        names.append("autotwin EKF")
    else:
        print("autotwin-bselib is not installed, and is left out; `make bench` installs it.")
    scores = score_methods(names)
    plain = scores.filter(variant="1 s")
    overall = plain.filter(pl.col("cell") != "Panasonic 25").group_by("method")
    figures = overall.agg(
        worst=pl.col("worst").median().round(1),
        converged_s=pl.col("converged_s").median().round(),
        covered=pl.col("covered").mean().round(),
        steps_per_s=(pl.col("steps").sum() / pl.col("seconds").sum()).round_sig_figs(2).cast(int),
    )
    print(rmse_table(plain, "method").join(figures, "method", maintain_order="left"))
    print(rmse_table(scores.filter(method="default"), "variant"))
    print(rmse_table(scores.filter(variant="noisy"), "method"))
    bands = plain.filter(pl.col("method").is_in(["default", "smoother"])).group_by("method", "cell", "third")
    print(bands.agg(pl.col("covered").mean().round()).sort(pl.all()).pivot("cell", index=["method", "third"]))
