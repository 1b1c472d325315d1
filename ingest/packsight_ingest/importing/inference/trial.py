"""Read a file with a provisional mapping, to settle by physics what its header does not tell."""

from dataclasses import dataclass, field, replace

import numpy as np

from packsight_ingest.formats import CurrentSign, Format
from packsight_ingest.formats.matching import locate_columns
from packsight_ingest.importing.options import UNNAMED_VEHICLE, ImportOptions
from packsight_ingest.importing.reading import FileReader, sign_evidence
from packsight_ingest.readers import Table
from packsight_models.protocol.current_sign import ChargeBalance, SignCheck, unanimous_verdict
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

_STAND_IN_START = "2024-01-01T00:00:00Z"
_MAX_NEGLIGIBLE_S = 15.0
"""So short a log moves no figure, whatever the sign of its current. Chosen by judgement."""


@dataclass
class Trial:
    """What a file's rows showed, read as if their current were positive when charging."""

    sign_check: SignCheck = field(default_factory=SignCheck)
    balance: ChargeBalance = field(default_factory=ChargeBalance)
    signs_seen: set[float] = field(default_factory=set)
    """Of 1 and -1, those that any current has."""
    duration_s: float = 0.0

    def add(self, rows: Telemetry) -> None:
        evidence = sign_evidence(rows)
        evidence = evidence.rows(np.argsort(evidence.time, kind="stable"))
        if not len(evidence):
            return
        time_s = unix_seconds(evidence.time)
        current_a = evidence.column("current_a")
        self.sign_check.add(evidence)
        self.balance.add(time_s, current_a, evidence.column("bms_soc"))
        self.signs_seen |= set(np.unique(np.sign(current_a)).tolist()) - {0.0}
        self.duration_s += float(np.ptp(time_s))

    @property
    def sign(self) -> CurrentSign | None:
        """The file's sign convention, or None if its values do not show it."""
        verdict = unanimous_verdict([self.sign_check])
        if verdict is None:
            return None
        return "charge-positive" if verdict else "discharge-positive"

    @property
    def is_conclusive(self) -> bool:
        return self.sign is not None and not self.sign_check.is_thin and len(self.signs_seen) > 1

    @property
    def sign_matters(self) -> bool:
        return bool(self.signs_seen) and self.duration_s > _MAX_NEGLIGIBLE_S

    @property
    def lacks_sign(self) -> bool:
        """Whether the current is only a size, the same when charging as when discharging."""
        return len(self.signs_seen) == 1 and self.sign_check.soc_votes_both_ways


def read_on_trial(table: Table, mapping: Format, options: ImportOptions, lacks_start: bool) -> Trial:
    """Read until the current's sign is clear, or the file ends.

    Args:
        table: The file's table.
        mapping: The provisional mapping.
        options: What the user stated about the file.
        lacks_start: Whether the times need a start that nothing gives. The physics does not depend on it.

    Raises:
        InputError: The file cannot be read, as an import would find too.
    """
    layout = locate_columns(table, mapping)
    options = replace(options, current_sign="charge-positive", vehicle_from=None)
    if options.vehicle is None and layout.vehicle_column is None:
        options = replace(options, vehicle=UNNAMED_VEHICLE)
    if lacks_start:
        options = replace(options, start=_STAND_IN_START)
    trial = Trial()
    for _, rows in FileReader(layout, options).rows(progress=lambda fraction: None):
        trial.add(rows)
        if trial.is_conclusive:
            break
    return trial
