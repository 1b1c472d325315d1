"""A batch of telemetry on the wire: JSON, or a compact binary form; either may be gzipped.

The binary form is a safetensors file. `time` holds Unix microseconds, and a tensor named `signal/d` holds
the signal times 10 to the d, with its type's least value for none; both as differences from the row before,
which wrap. A tensor named just `signal` holds floats.
"""

import json
import zlib
from datetime import datetime
from typing import Any

import numpy as np
import safetensors.numpy

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError, TooLarge
from packsight_models.protocol.nameplate import MAX_SERIES
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry

BINARY_TYPE = "application/vnd.packsight.batch.v1"
MAX_BATCH_BYTES, MAX_UNPACKED_BYTES, MAX_ROWS, MAX_VALUES = 2 << 20, 16 << 20, 20_000, 2_000_000
_MOST_DIGITS = 6
_FARTHEST_S = 9e10


def gunzip(body: bytes) -> bytes:
    unpacker = zlib.decompressobj(wbits=31)
    try:
        content = unpacker.decompress(body, MAX_UNPACKED_BYTES + 1)
    except zlib.error as error:
        raise InputError(
            f"The body is not gzip ({error}). Leave Content-Encoding out, or compress it."
        ) from None
    if len(content) > MAX_UNPACKED_BYTES:
        raise TooLarge(f"The batch unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB. Send it in parts.")
    if not unpacker.eof or unpacker.unused_data:
        raise InputError("The gzip body is cut short, or has more after its end. Send it again.")
    return content


def to_binary(rows: Telemetry) -> bytes:
    """Gzipped. No digit is lost."""
    tensors: dict[str, Any] = {"time": np.diff(rows.time.astype(TIME_DTYPE).astype(np.int64), prepend=0)}
    for name, values in rows.signals.items():
        tensors |= _scaled(name, np.ascontiguousarray(values, SIGNALS[name].dtype))
    return zlib.compress(safetensors.numpy.save(tensors), wbits=31)


def from_binary(content: bytes) -> Telemetry:
    try:
        tensors = safetensors.numpy.load(content)
        time = tensors.pop("time")
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The body is no binary batch ({error}). docs/reference/api.md gives its form."
        ) from None
    if time.dtype != np.int64 or time.ndim != 1:
        raise InputError("The tensor time must be one row of int64.")
    signals: dict[str, Floats] = {}
    for key, values in tensors.items():
        name, scaled, digits = key.partition("/")
        if (
            not values.ndim
            or values.dtype.kind != ("i" if scaled else "f")
            or digits not in ("0123456" if scaled else "")
            or len(digits) != len(scaled)
        ):
            raise InputError(
                f"The tensor {key[:40]!r} must be floats, or integers with /0 to /6 after its name."
            )
        if scaled:
            whole = np.cumsum(values, axis=0, dtype=values.dtype)
            values = np.where(whole == np.iinfo(whole.dtype).min, np.nan, whole / 10 ** int(digits))
        signals[name] = values
    return _checked(np.cumsum(time), signals)


def from_json(content: bytes) -> Telemetry:
    """`{"time": [...], "signals": {"current_a": [...], "cell_voltage_v": [[...], ...]}}`; null is none."""
    try:
        batch = json.loads(content)
        if len(batch["time"]) > MAX_ROWS:
            raise TooLarge(f"A batch has at most {MAX_ROWS:,} rows. Send it in parts.")
        time_s = np.array([_seconds(moment) for moment in batch["time"]], float)
        signals = {name: np.array(values, float) for name, values in batch["signals"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"The body is no batch ({str(error)[:100]}). It needs `time`, and `signals` with a number "
            "or null for each time; a time is Unix seconds, or ISO 8601 with an offset."
        ) from None
    return _checked(
        np.round(np.nan_to_num(time_s).clip(-_FARTHEST_S, _FARTHEST_S) * 1e6).astype(np.int64), signals
    )


def to_json(rows: Telemetry) -> dict[str, Any]:
    signals = {
        n: np.where(
            np.isfinite(v), v.astype(float).round(_MOST_DIGITS).astype(object), np.array(None)
        ).tolist()
        for n, v in rows.signals.items()
    }
    return {"time": (rows.time.astype(TIME_DTYPE).astype(np.int64) / 1e6).tolist(), "signals": signals}


def _seconds(moment: Any) -> float:
    if not isinstance(moment, str):
        return float(moment)
    if (parsed := datetime.fromisoformat(moment)).tzinfo is None:
        raise ValueError(f"{moment} names no offset")
    return parsed.timestamp()


def _scaled(name: str, values: Floats) -> dict[str, Any]:
    known = np.isfinite(values)
    for digits in range(_MOST_DIGITS + 1):
        whole = np.round(np.where(known, values, 0).astype(float) * 10**digits)
        if (largest := np.abs(whole).max(initial=0)) >= 2**31:
            break
        if ((whole / 10**digits).astype(values.dtype) == values)[known].all():
            kind = np.int16 if largest < 2**15 else np.int32
            counts = np.where(known, whole, np.iinfo(kind).min).astype(kind)
            return {f"{name}/{digits}": np.diff(counts, axis=0, prepend=kind(0))}
    return {name: values}


def _checked(time_us: np.ndarray, signals: dict[str, Any]) -> Telemetry:
    if not (len(time_us) and signals):
        raise InputError("A batch needs at least one row and one signal.")
    for name, values in signals.items():
        if name not in SIGNALS:
            raise InputError(f"There is no signal {name[:40]!r}. Give any of {', '.join(SIGNALS)}.")
        wide = SIGNALS[name].dimension is not None
        if values.ndim != 1 + wide or len(values) != len(time_us) or not values.size:
            raise InputError(
                f"{name} needs {'a list of equal length' if wide else 'one value'} for each time."
            )
        if wide and values.shape[1] > MAX_SERIES:
            raise TooLarge(f"{name} has more than {MAX_SERIES:,} values a row.")
    if len(time_us) > MAX_ROWS or sum(values.size for values in signals.values()) > MAX_VALUES:
        raise TooLarge(f"A batch has at most {MAX_ROWS:,} rows and {MAX_VALUES:,} values. Send it in parts.")
    time = time_us.clip(-int(_FARTHEST_S * 1e6), int(_FARTHEST_S * 1e6)).astype(TIME_DTYPE)
    with np.errstate(over="ignore"):
        rows = Telemetry(time, {name: values.astype(SIGNALS[name].dtype) for name, values in signals.items()})
    return rows if (np.diff(time_us) >= 0).all() else rows.rows(np.argsort(time, kind="stable"))
