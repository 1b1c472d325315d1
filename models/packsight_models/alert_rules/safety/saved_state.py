"""Save the state of a rule as JSON, under the names of its fields.

A state is a dataclass whose fields are numbers, flags, plain lists and dicts, or other such dataclasses. A
field that still has its default is left out, so a healthy pack's state is small. Only a field whose default
is NaN may hold NaN.
"""

from typing import Any

_SETTINGS_FIELD = "pack"
"""The one field that is a setting, and no state."""


def state_to_json(state: object) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    for name, value in vars(state).items():
        if isinstance(value, float | int):
            # NaN is the one value that differs from itself.
            if value == value and value != getattr(type(state), name):
                stored[name] = value
        elif name != _SETTINGS_FIELD:
            content = value.copy() if isinstance(value, list | dict) else state_to_json(value)
            if content:
                stored[name] = content
    return stored


def restore_state(state: object, stored: dict[str, Any]) -> None:
    """Fill a new state from what `state_to_json` returned."""
    for name, value in stored.items():
        default = getattr(state, name)
        if isinstance(default, float | int):
            setattr(state, name, value)
        elif isinstance(default, list | dict):
            setattr(state, name, value.copy())
        else:
            restore_state(default, value)
