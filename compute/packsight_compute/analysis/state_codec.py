"""Convert a state dataclass to bytes and back, going by the declared type of each field.

A field may be a NumPy array, another dataclass, or plain data that JSON can hold: numbers, strings, enums,
and lists or dataclasses of those. Anything else raises an error that names the field, so no state is left
out unnoticed. The bytes are a safetensors file, and nothing is pickled.
"""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_origin, get_type_hints

import numpy as np
import safetensors.numpy
from pydantic import PydanticUserError, TypeAdapter

State = TypeVar("State")

_ARRAY_KINDS = "biuf"
"""The kinds of NumPy dtype that can be stored: booleans, integers and floats."""


def encode_state(state: object) -> bytes:
    """Write a dataclass as one tensor for each field, under a dotted name such as `cells.day_time_s`.

    Raises:
        TypeError: A field's type cannot be stored, or its value is not of the declared type.
    """
    return safetensors.numpy.save(dict(_encode_fields(state, prefix="")))


def decode_state(state_type: type[State], encoded: bytes) -> State:
    """Read back what `encode_state` wrote. The arrays that it returns are writable.

    Raises:
        ValueError: The stored fields are not those of `state_type`.
    """
    tensors = safetensors.numpy.load(encoded)
    state = _decode_fields(state_type, tensors, prefix="")
    if tensors:
        raise ValueError(f"The saved state has fields that {state_type.__name__} lacks: {sorted(tensors)}.")
    return state


def _encode_fields(state: object, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    state_type: type = type(state)
    for name, field_type in _field_types(state_type).items():
        path = prefix + name
        value = getattr(state, name)
        if _is_array_type(field_type):
            yield path, _encode_array(path, value)
        elif is_dataclass(field_type):
            if type(value) is not field_type:
                raise TypeError(f"The state field {path} holds a {type(value).__name__}, not a {field_type}.")
            yield from _encode_fields(value, prefix=f"{path}.")
        else:
            yield path, _encode_json(path, field_type, value)


def _encode_array(path: str, value: object) -> np.ndarray:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in _ARRAY_KINDS:
        raise TypeError(f"The state field {path} must hold an array of numbers or booleans.")
    # safetensors writes an array's memory as it lies, whatever its strides.
    return np.require(value, requirements="C")


def _encode_json(path: str, field_type: Any, value: object) -> np.ndarray:
    if field_type in (Any, object):
        raise TypeError(f"The state field {path} needs a definite type to be read back.")
    try:
        plain = _adapter(field_type).dump_python(value, warnings="error")
        # Python's JSON keeps NaN and every digit of a float, which a resumed analysis relies on.
        text = json.dumps(plain, separators=(",", ":"))
    except (PydanticUserError, TypeError, ValueError) as error:
        raise TypeError(f"The state field {path} cannot be stored as {field_type}: {error}") from error
    return np.frombuffer(text.encode(), np.uint8)


def _decode_fields(state_type: type[State], tensors: dict[str, np.ndarray], prefix: str) -> State:
    """Build the dataclass, and remove the tensors that it uses from `tensors`."""
    values: dict[str, Any] = {}
    dataclass_type: type = state_type
    for name, field_type in _field_types(dataclass_type).items():
        path = prefix + name
        if isinstance(field_type, type) and is_dataclass(field_type):
            values[name] = _decode_fields(field_type, tensors, prefix=f"{path}.")
        elif path not in tensors:
            raise ValueError(f"The saved state lacks the field {path}.")
        elif _is_array_type(field_type):
            values[name] = np.require(tensors.pop(path), requirements="W")
        else:
            plain = json.loads(tensors.pop(path).tobytes())
            values[name] = _adapter(field_type).validate_python(plain)
    return state_type(**values)


def _is_array_type(field_type: Any) -> bool:
    return field_type is np.ndarray or get_origin(field_type) is np.ndarray


@cache
def _field_types(state_type: type) -> dict[str, Any]:
    hints = get_type_hints(state_type)
    return {field.name: hints[field.name] for field in fields(state_type)}


@cache
def _adapter(field_type: Any) -> TypeAdapter[Any]:
    return TypeAdapter(field_type)
