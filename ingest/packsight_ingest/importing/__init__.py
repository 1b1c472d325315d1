"""Import files into a fleet.

`run` goes through the files in one transaction. For each, `reading` turns batches of rows into telemetry,
with the help of `times`, `values` and `vehicle_ids`, and checks the whole file before anything is stored.
"""

from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.report import FileReport, ImportReport
from packsight_ingest.importing.run import import_files

__all__ = ["FileReport", "ImportOptions", "ImportReport", "import_files"]
