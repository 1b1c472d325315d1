"""Save what an analysis carries from block to block, so that a later one goes on from there.

A watch keeps all that it carries in arrays, and nothing else in them.
"""

from collections.abc import Mapping

import numpy as np
import safetensors.numpy
from pydantic import TypeAdapter

from packsight_models.alert_rules.findings import Finding

STATE_VERSION = 1
"""Raise this when a watch's arrays, or what goes into them, change. Older states are then passed over."""

_FINDINGS = TypeAdapter(list[Finding])


def save_state(watches: Mapping[str, object], findings: list[Finding]) -> bytes:
    arrays = {
        f"{watch}.{name}": np.require(value, requirements="C")
        for watch, own in watches.items()
        for name, value in vars(own).items()
        if isinstance(value, np.ndarray)
    }
    return safetensors.numpy.save(
        arrays | {"findings": np.frombuffer(_FINDINGS.dump_json(findings), np.uint8)}
    )


def restore_state(watches: Mapping[str, object], state: bytes) -> list[Finding]:
    """Into fresh watches. Gives the findings so far."""
    arrays = safetensors.numpy.load(state)
    findings = _FINDINGS.validate_json(arrays.pop("findings").tobytes())
    for key, value in arrays.items():
        watch, name = key.split(".")
        setattr(watches[watch], name, np.require(value, requirements="W"))
    return findings
