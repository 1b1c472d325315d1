"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all of them."""

import argparse
import importlib

import polars as pl

NAMES = (
    "cell_filter",
    "real_cells",
    "degradation",
    "lab_profiles",
    "fleet_accuracy",
    "varied_fleets",
    "soc",
    "fleet_soc",
    "capacity",
    "thesis_cnn",
    "coestimation",
    "life",
    "top_ups",
    "bcr",
    "cell_health",
    "pybamm_cells",
    "real_packs",
    "leaks",
    "warm_probes",
    "alerts",
    "analysis",
    "scale",
    "stored_size",
    "inference",
    "hostile",
    "ingest",
    "edge",
    "dashboard",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=f"The benchmarks are {', '.join(NAMES)}.")
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}")
    pl.Config(tbl_formatting="MARKDOWN", tbl_rows=-1, tbl_cols=-1, tbl_width_chars=250, fmt_str_lengths=60)
    pl.Config(tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True)
    for name in names:
        print(f"\n## {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").run()
