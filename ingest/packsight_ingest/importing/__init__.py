"""Import files into a fleet."""

from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.report import FileReport, ImportReport
from packsight_ingest.importing.run import import_files

__all__ = ["FileReport", "ImportOptions", "ImportReport", "import_files"]
