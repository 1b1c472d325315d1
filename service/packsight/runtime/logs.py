"""Write logs as one JSON object a line, on standard error."""

import logging
import os

from pythonjsonlogger.json import JsonFormatter


def log_as_json(part: str) -> None:
    """Log Packsight's records from the level in PACKSIGHT_LOG (default `info`), and libraries' warnings.

    Args:
        part: The name of this process, which every line carries.
    """
    formatter = JsonFormatter(
        ["levelname", "name", "message"],
        rename_fields={"levelname": "level", "name": "logger"},
        static_fields={"part": part},
        timestamp=True,
    )
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    # Dask lowers its own loggers' levels, so the root logger's level alone would not quieten it.
    handler.addFilter(lambda record: record.levelno >= logging.WARNING or record.name.startswith("packsight"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)

    level_name = os.environ.get("PACKSIGHT_LOG", "").upper()
    logging.getLogger("packsight").setLevel(logging.getLevelNamesMapping().get(level_name, logging.INFO))
