"""Read the binary CAN logs with python-can: Vector's BLF, ASAM's MF4 and python-can's own SQLite."""

import gc
import io
import logging
import struct
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from datetime import UTC, datetime, tzinfo
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from packsight_models.protocol.can.frames import Frame, from_python_can
from packsight_models.protocol.errors import InputError

if TYPE_CHECKING:
    import can

MAGIC_BYTES = 16
"""How much of a file tells its kind."""

_MF4_CLOCK = struct.Struct("<136xQ4xB")
"""In the header block: the start in nanoseconds since 1970 and, after the zone's offsets, the flags."""
_MF4_LOCAL_TIME_FLAG = 1


class BinaryKind(StrEnum):
    BLF = "Vector BLF"
    MF4 = "MF4"
    SQLITE = "python-can SQLite"


_KIND_BY_MAGIC = {
    b"LOGG": BinaryKind.BLF,
    b"MDF     ": BinaryKind.MF4,
    b"UnFinMF ": BinaryKind.MF4,
    b"SQLite format 3": BinaryKind.SQLITE,
}


def recognise_binary_log(start: bytes) -> BinaryKind | None:
    """Return the kind of log that begins with these bytes, if any."""
    return next((kind for magic, kind in _KIND_BY_MAGIC.items() if start.startswith(magic)), None)


class BinaryLog:
    """One log of a kind that `recognise_binary_log` has found.

    Attributes:
        has_local_date: Whether its times count from a date that names no zone. It is known after a frame.
    """

    def __init__(self, kind: BinaryKind, zone: tzinfo, name: Path) -> None:
        self.kind = kind
        self.has_local_date = False
        self._zone = zone
        self._name = name

    def frames(self, path: Path) -> Iterator[Frame]:
        """Yield the data frames of the log, which is unpacked at `path`.

        Raises:
            InputError: The log is damaged, or the library for its kind is not installed.
        """
        if self.kind is BinaryKind.MF4 and find_spec("asammdf") is None:
            raise InputError(f"{self._name}: an MF4 log needs asammdf. Run `pip install asammdf`.")
        try:
            yield from self._read(path)
        # The libraries let through whatever their parsing raises.
        except Exception as error:
            cause = str(error).partition("\n")[0][:100] or type(error).__name__
            raise InputError(
                f"{self._name}: this {self.kind} log is damaged or cut short ({cause}). Copy it again."
            ) from error

    def _read(self, path: Path) -> Iterator[Frame]:
        import can

        reader: can.BLFReader | can.MF4Reader | can.SqliteReader
        time_shift_s = 0.0
        if self.kind is BinaryKind.BLF:
            reader = can.BLFReader(path)
            if reader.start_timestamp:
                # python-can has taken the date for UTC.
                start = datetime.fromtimestamp(reader.start_timestamp, UTC)
                time_shift_s = self._in_zone_s(start) - start.timestamp()
        elif self.kind is BinaryKind.MF4:
            time_shift_s = self._mf4_time_shift_s(path)
            reader = _open_mf4(path)
        else:
            reader = can.SqliteReader(path)
        with reader:
            for message in reader:
                frame = from_python_can(message, time_shift_s)
                if frame is not None:
                    yield frame

    def _mf4_time_shift_s(self, path: Path) -> float:
        with path.open("rb") as file:
            header = file.read(_MF4_CLOCK.size)
        if len(header) < _MF4_CLOCK.size:
            raise ValueError("it ends within its header")
        start_ns, flags = _MF4_CLOCK.unpack(header)
        if not flags & _MF4_LOCAL_TIME_FLAG:
            return 0.0
        # python-can takes such a date in the zone of this machine.
        start = datetime.fromtimestamp(start_ns / 1e9, UTC)
        return self._in_zone_s(start) - start.replace(tzinfo=None).timestamp()

    def _in_zone_s(self, wall_clock: datetime) -> float:
        self.has_local_date = True
        return wall_clock.replace(tzinfo=self._zone).timestamp()


def _open_mf4(path: Path) -> "can.MF4Reader":
    """Open an MF4 log, or raise ValueError, without the tracebacks that asammdf prints for a damaged one."""
    import can

    logging.getLogger("asammdf").disabled = True
    try:
        with redirect_stdout(io.StringIO()):
            return can.MF4Reader(path)
    except Exception as error:
        cause = str(error) or type(error).__name__
        # The half-opened file fails again when it is discarded, from here to the collection below.
        usual_hook = sys.unraisablehook
        sys.unraisablehook = lambda _: None
    gc.collect()
    sys.unraisablehook = usual_hook
    raise ValueError(cause)
