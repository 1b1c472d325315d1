"""Logs as one JSON object a line, on standard error."""

import logging
import os

from pythonjsonlogger.json import JsonFormatter


def log_as_json(part: str) -> None:
    """Packsight's own at PACKSIGHT_LOG, by default `info`; its libraries' warnings and errors."""
    handler = logging.StreamHandler()
    names = {"levelname": "level", "name": "logger"}
    handler.setFormatter(
        JsonFormatter(
            ["levelname", "name", "message"],
            rename_fields=names,
            static_fields={"part": part},
            timestamp=True,
        )
    )
    # Dask sets its own loggers to tell everything.
    handler.addFilter(lambda record: record.levelno >= logging.WARNING or record.name.startswith("packsight"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    level = logging.getLevelNamesMapping().get(os.environ.get("PACKSIGHT_LOG", "").upper(), logging.INFO)
    logging.getLogger("packsight").setLevel(level)
