"""Decode CAN frames with a DBC file, for the importer and for the agent."""

import math
from pathlib import Path
from typing import Any

import can
import cantools

from packsight_models.protocol.errors import InputError


class MalformedFrame(ValueError):
    """A frame has the id of a message in the DBC, but its data does not fit that message."""


class CanDecoder:
    """The messages of one DBC file.

    Raises:
        InputError: The file cannot be read as a DBC.
    """

    def __init__(self, dbc: Path) -> None:
        try:
            database: Any = cantools.database.load_file(dbc)
        except (OSError, ValueError, cantools.database.errors.Error) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"{dbc} is no DBC ({cause}). Correct the path given as dbc.") from error
        self._messages = {message.frame_id: message for message in database.messages}
        self.signal_names = [signal.name for message in database.messages for signal in message.signals]

    def decode(self, frame: can.Message) -> dict[str, float]:
        """Return the value of each signal in a frame.

        A value that the DBC gives a name, such as "not ready", is no measurement and becomes NaN.
        The result is empty for an error frame, a remote frame, and a frame that the DBC does not describe.

        Raises:
            MalformedFrame: The frame's data does not fit its message.
        """
        message = self._messages.get(frame.arbitration_id)
        if message is None or frame.is_error_frame or frame.is_remote_frame:
            return {}
        try:
            values = message.decode(bytes(frame.data))
        except cantools.database.errors.Error as error:
            raise MalformedFrame(f"it does not fit the DBC's {message.name}") from error
        return {
            name: float(value) if isinstance(value, int | float) else math.nan
            for name, value in values.items()
        }
