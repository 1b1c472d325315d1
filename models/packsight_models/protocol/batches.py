"""A batch of telemetry on the wire: JSON, or a compact binary form. Either may be gzipped.

The binary form is a safetensors file with these tensors:

- `time` holds Unix microseconds.
- `signal/d` holds the signal times 10 to the power d, as integers. The type's lowest value means no value.
- `signal` alone holds floats, for values that no such integers can hold.

The integer tensors, `time` among them, hold each row's difference from the row before, which may wrap.
"""

import json
import re
import zlib
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError, TooLarge
from packsight_models.protocol.integer_packing import (
    MAX_DECIMALS,
    ScaledIntegers,
    from_scaled_integers,
    to_scaled_integers,
)
from packsight_models.protocol.nameplate import MAX_SERIES
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry
from packsight_models.protocol.time_parsing import parse_iso_time

BINARY_TYPE = "application/vnd.packsight.batch.v1"

MAX_BATCH_BYTES = 2 << 20
MAX_UNPACKED_BYTES = 16 << 20
MAX_ROWS = 20_000
MAX_VALUES = 2_000_000

_MAX_TIME_S = 9e12
"""About the most that fits into 64 bits as microseconds."""

_GZIP_WBITS = 31
"""The value of zlib's `wbits` that selects the gzip container."""

_DECIMALS_PATTERN = re.compile(f"[0-{MAX_DECIMALS}]")


def gunzip(body: bytes) -> bytes:
    """Unpack a gzipped body.

    Raises:
        InputError: The body is not one whole gzip stream.
        TooLarge: It unpacks to more than `MAX_UNPACKED_BYTES`.
    """
    decompressor = zlib.decompressobj(wbits=_GZIP_WBITS)
    try:
        content = decompressor.decompress(body, MAX_UNPACKED_BYTES + 1)
    except zlib.error as error:
        raise InputError(
            f"The body is not gzip ({error}). Leave Content-Encoding out, or compress it."
        ) from None
    if len(content) > MAX_UNPACKED_BYTES:
        raise TooLarge(f"The batch unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB. Send it in parts.")
    if not decompressor.eof or decompressor.unused_data:
        raise InputError("The gzip body is cut short, or has more after its end. Send it again.")
    return content


def to_binary(rows: Telemetry) -> bytes:
    """Encode rows in the binary form, gzipped. No digit is lost."""
    time_us = rows.time.astype(TIME_DTYPE).astype(np.int64)
    tensors: dict[str, NDArray[Any]] = {"time": np.diff(time_us, prepend=0)}
    for name, values in rows.signals.items():
        key, tensor = _encode_signal(name, values)
        tensors[key] = tensor
    return zlib.compress(safetensors.numpy.save(tensors), wbits=_GZIP_WBITS)


def from_binary(content: bytes) -> Telemetry:
    """Decode the binary form, after `gunzip`, into rows in time order.

    Raises:
        InputError: The content is not a valid batch, or it is too large.
    """
    try:
        tensors = safetensors.numpy.load(content)
        time_steps_us = tensors.pop("time")
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The body is no binary batch ({error}). docs/reference/api.md gives its form."
        ) from None
    if time_steps_us.dtype != np.int64 or time_steps_us.ndim != 1:
        raise InputError("The tensor time must be one row of int64.")
    signals = dict(_decode_signal(key, tensor) for key, tensor in tensors.items())
    return _validated_rows(np.cumsum(time_steps_us), signals)


def from_json(content: bytes) -> Telemetry:
    """Decode the JSON form into rows in time order.

    The form is `{"time": [...], "signals": {"current_a": [...], "cell_voltage_v": [[...], ...]}}`,
    with null for a missing value.

    Raises:
        InputError: The content is not a valid batch, or it is too large.
    """
    try:
        batch = json.loads(content)
        if len(batch["time"]) > MAX_ROWS:
            raise TooLarge(f"A batch has at most {MAX_ROWS:,} rows. Send it in parts.")
        time_s = np.array([_json_time_s(moment) for moment in batch["time"]], float)
        signals = {name: np.array(values, float) for name, values in batch["signals"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"The body is no batch ({str(error)[:100]}). It needs `time`, and `signals` with a number "
            "or null for each time; a time is Unix seconds, or ISO 8601 with an offset."
        ) from None
    if not (np.abs(time_s) < _MAX_TIME_S).all():
        raise InputError(
            "A time is missing, or too large to be Unix seconds. Divide microseconds by 1e6, "
            "and nanoseconds by 1e9."
        )
    # The whole seconds are converted apart, since a float cannot hold every digit of a large product.
    whole_s = np.floor(time_s)
    time_us = whole_s.astype(np.int64) * 10**6 + np.round((time_s - whole_s) * 1e6).astype(np.int64)
    return _validated_rows(time_us, signals)


def to_json(rows: Telemetry) -> dict[str, Any]:
    """Return the JSON form of rows, ready for `json.dumps`."""
    signals = {name: _json_values(values) for name, values in rows.signals.items()}
    whole_s, rest_us = np.divmod(rows.time.astype(TIME_DTYPE).astype(np.int64), 10**6)
    return {"time": (whole_s + rest_us / 1e6).tolist(), "signals": signals}


def _json_time_s(moment: Any) -> float:
    if isinstance(moment, str):
        return parse_iso_time(moment, default_zone=None).timestamp()
    return float(moment)


def _json_values(values: Floats) -> Any:
    numbers = values.astype(float).round(MAX_DECIMALS).astype(object)
    numbers[~np.isfinite(values)] = None
    return numbers.tolist()


def _encode_signal(name: str, values: Floats) -> tuple[str, NDArray[Any]]:
    """Return a signal's tensor, and the key under which it is sent."""
    values = np.ascontiguousarray(values, SIGNALS[name].dtype)
    scaled = to_scaled_integers(np.where(np.isinf(values), np.nan, values))
    if scaled is None:
        return name, values
    zero = scaled.integers.dtype.type(0)
    return f"{name}/{scaled.decimals}", np.diff(scaled.integers, axis=0, prepend=zero)


def _decode_signal(key: str, tensor: NDArray[Any]) -> tuple[str, Floats]:
    """Return the name and the values of the signal in a tensor."""
    name, slash, decimals = key.partition("/")
    if tensor.ndim and not slash and tensor.dtype.kind == "f":
        return name, tensor
    if tensor.ndim and _DECIMALS_PATTERN.fullmatch(decimals) and tensor.dtype.kind == "i":
        integers = np.cumsum(tensor, axis=0, dtype=tensor.dtype)
        return name, from_scaled_integers(ScaledIntegers(integers, int(decimals)), np.float64)
    raise InputError(f"The tensor {key[:40]!r} must be floats, or integers with /0 to /6 after its name.")


def _validated_rows(time_us: Ints, signals: dict[str, Floats]) -> Telemetry:
    """Check a decoded batch against the limits, and sort its rows by time."""
    if not (len(time_us) and signals):
        raise InputError("A batch needs at least one row and one signal.")
    for name, values in signals.items():
        _check_signal(name, values, len(time_us))
    if len(time_us) > MAX_ROWS or sum(values.size for values in signals.values()) > MAX_VALUES:
        raise TooLarge(f"A batch has at most {MAX_ROWS:,} rows and {MAX_VALUES:,} values. Send it in parts.")

    time = time_us.astype(TIME_DTYPE)
    with np.errstate(over="ignore"):
        rows = Telemetry(time, {name: values.astype(SIGNALS[name].dtype) for name, values in signals.items()})
    if (time_us[1:] >= time_us[:-1]).all():
        return rows
    return rows.rows(np.argsort(time_us, kind="stable"))


def _check_signal(name: str, values: Floats, row_count: int) -> None:
    if name not in SIGNALS:
        raise InputError(f"There is no signal {name[:40]!r}. Give any of {', '.join(SIGNALS)}.")
    is_array = SIGNALS[name].dimension is not None
    expected_ndim = 2 if is_array else 1
    if values.ndim != expected_ndim or len(values) != row_count or not values.size:
        expected = "a list of equal length" if is_array else "one value"
        raise InputError(f"{name} needs {expected} for each time.")
    if is_array and values.shape[1] > MAX_SERIES:
        raise TooLarge(f"{name} has more than {MAX_SERIES:,} values a row.")
