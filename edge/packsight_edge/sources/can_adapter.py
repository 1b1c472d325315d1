"""Open a live CAN bus with the bitrate and the mode that the settings ask for, and receive its frames."""

import json
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import can

from packsight_models.protocol.can.frames import Frame, from_python_can
from packsight_models.protocol.errors import InputError

_LISTEN_ONLY_ARGUMENTS: dict[str, dict[str, Any]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False},
    "nixnet": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "seeedstudio": {"operation_mode": "silent"},
    "slcan": {"listen_only": True},
    "systec": {"state": can.BusState.PASSIVE},
    "vector": {"listen_only": True},
    # The system sets the mode of a SocketCAN interface, and a virtual bus has no acknowledgements.
    "socketcan": {},
    "virtual": {},
}
"""How each of python-can's interfaces is told to stay silent. The others would ignore the wish."""

_MAX_ADAPTER_CLOCK_ERROR_S = 60.0
"""Some adapters count from their own start. Beyond this, the computer's clock is used. A judgement."""

_IP_TIMEOUT_S = 10


@dataclass(frozen=True)
class AdapterSettings:
    """The keys of a `[source]` that describe a live bus. docs/operators/agent.md explains each."""

    interface: str = "socketcan"
    channel: str | int = "can0"
    bitrate: int | None = None
    fd: bool = False
    data_bitrate: int | None = None
    listen_only: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for bitrate in (self.bitrate, self.data_bitrate):
            if bitrate is not None and not (isinstance(bitrate, int) and bitrate > 0):
                raise InputError("[source] A bitrate is a whole number of bits a second, such as 500000.")
        if not (isinstance(self.fd, bool) and isinstance(self.listen_only, bool)):
            raise InputError("[source] fd and listen_only are true or false, with no quotes.")
        if self.data_bitrate and not self.fd:
            raise InputError("[source] data_bitrate is that of CAN FD. Set fd = true too.")
        if self.listen_only and self.interface not in _LISTEN_ONLY_ARGUMENTS:
            raise InputError(
                f"[source] python-can cannot make the interface {self.interface} listen only. Use one of "
                f"{', '.join(sorted(_LISTEN_ONLY_ARGUMENTS))}, or leave listen_only out."
            )

    def bus_arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `can.Bus`."""
        arguments: dict[str, Any] = {"interface": self.interface, "channel": self.channel}
        if self.bitrate:
            arguments["bitrate"] = self.bitrate
        if self.data_bitrate:
            arguments["data_bitrate"] = self.data_bitrate
        if self.fd:
            arguments["fd"] = True
        if self.fd and self.interface == "virtual":
            arguments["protocol"] = can.CanProtocol.CAN_FD
        if self.listen_only:
            arguments |= _LISTEN_ONLY_ARGUMENTS[self.interface]
        return self.options | arguments


def live_frames(settings: AdapterSettings, silence_s: float) -> Iterator[Frame | None]:
    """Yield the bus's data frames without end, and None whenever it has been silent for `silence_s`.

    Raises:
        InputError: The bus cannot be opened as the settings ask, or it fails.
    """
    if settings.interface == "socketcan" and (settings.bitrate or settings.fd or settings.listen_only):
        _check_socketcan(settings)
    try:
        with can.Bus(ignore_config=True, **settings.bus_arguments()) as bus:
            if settings.fd and bus.protocol is can.CanProtocol.CAN_20:
                raise InputError(f"[source] The interface {settings.interface} did not switch to CAN FD.")
            while True:
                message = bus.recv(silence_s)
                if message is None:
                    yield None
                elif frame := from_python_can(message, _clock_correction_s(message)):
                    yield frame
    # A missing driver and a wrong option each show as an error of their own kind.
    except (OSError, ValueError, TypeError, ImportError, NotImplementedError, can.CanError) as error:
        raise InputError(f"{settings.channel} cannot be read as CAN ({error}).") from error


def _clock_correction_s(message: can.Message) -> float:
    error_s = time.time() - message.timestamp
    return error_s if abs(error_s) > _MAX_ADAPTER_CLOCK_ERROR_S else 0.0


def _check_socketcan(settings: AdapterSettings) -> None:
    """Refuse an interface that the system has set up otherwise, since only root may change it."""
    link = _describe_link(str(settings.channel))
    if link.get("info_kind") in ("vcan", "vxcan"):
        return
    controller = link.get("info_data", {})
    modes = controller.get("ctrlmode", [])
    missing = []
    if settings.bitrate and controller.get("bittiming", {}).get("bitrate") != settings.bitrate:
        missing.append(f"bitrate {settings.bitrate}")
    if settings.data_bitrate and controller.get("data_bittiming", {}).get("bitrate") != settings.data_bitrate:
        missing.append(f"dbitrate {settings.data_bitrate} fd on")
    elif settings.fd and "FD" not in modes:
        missing.append("fd on")
    if settings.listen_only and "LISTEN-ONLY" not in modes:
        missing.append("listen-only on")
    if missing:
        command = f"ip link set {settings.channel}"
        raise InputError(
            f"{settings.channel} is not set up as [source] asks. As root, run `{command} down` "
            f"and `{command} up type can {' '.join(missing)}`."
        )


def _describe_link(channel: str) -> dict[str, Any]:
    command = ["ip", "-details", "-json", "link", "show", "dev", channel]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_IP_TIMEOUT_S, check=True)
        return dict(json.loads(done.stdout)[0].get("linkinfo", {}))
    except subprocess.CalledProcessError as error:
        raise InputError(f"{channel} cannot be read as CAN ({error.stderr.strip()[:200]}).") from error
    except (OSError, ValueError, LookupError, subprocess.TimeoutExpired) as error:
        raise InputError(f"The mode of {channel} cannot be checked ({error}). Install iproute2.") from error
