"""Saved state comes back exactly as it was, or its field is named in an error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, make_dataclass
from typing import Any

import numpy as np
import pytest

from packsight_compute.analysis.state_codec import decode_state, encode_state
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.numerics.arrays import Floats


@dataclass
class Inner:
    values: Floats


@dataclass
class Outer:
    inner: Inner
    count: int
    total: float
    evidence: list[CapacityEvidence]


def state_with(field_type, value, name="level"):
    """Make a state that has one field."""
    return make_dataclass("OneField", [(name, field_type)])(value)


def round_trip(state):
    return decode_state(type(state), encode_state(state))


@pytest.mark.parametrize(
    "array",
    [
        pytest.param(np.array([1.5, np.nan], np.float16), id="half precision"),
        pytest.param(np.arange(6.0).reshape(2, 3).T, id="transposed"),
        pytest.param(np.empty((0, 9, 96)), id="empty"),
        pytest.param(np.array(7), id="no dimensions"),
        pytest.param(np.array([True, False]), id="booleans"),
    ],
)
def test_an_array_keeps_its_values_shape_and_type_and_can_be_written_to(array):
    restored = round_trip(Inner(array)).values
    np.testing.assert_array_equal(restored, array, strict=True)
    assert restored.flags.writeable


def test_nested_states_numbers_and_records_keep_every_digit():
    item = CapacityEvidence(time_s=1.7e9, capacity_ah=0.1 + 0.2, std_ah=1 / 3, method=CapacityMethod.VOLTAGE)
    restored = round_trip(Outer(Inner(np.array([2.0])), count=3, total=math.inf, evidence=[item]))

    assert restored.inner.values.tolist() == [2.0]
    assert restored.count == 3
    assert restored.total == math.inf
    (restored_item,) = restored.evidence
    assert restored_item.capacity_ah == 0.30000000000000004
    assert restored_item.method is CapacityMethod.VOLTAGE
    assert restored_item.soc_start is None
    assert math.isnan(restored_item.temperature_c)


@pytest.mark.parametrize(
    ("field_type", "value"),
    [
        pytest.param(Floats, [1.0], id="a list for an array"),
        pytest.param(Floats, np.array([object()]), id="an array of objects"),
        pytest.param(float, np.array([1.0]), id="an array for a number"),
        pytest.param(int, "3", id="text for a number"),
        pytest.param(Inner, None, id="nothing for a state"),
        pytest.param(list[Floats], [np.zeros(2)], id="arrays in a list"),
        pytest.param(Callable[[], None], print, id="a function"),
        pytest.param(Any, (1, 2), id="no definite type"),
    ],
)
def test_a_field_that_cannot_be_stored_is_named_in_an_error(field_type, value):
    with pytest.raises(TypeError, match="state field level"):
        encode_state(state_with(field_type, value))


def test_a_saved_state_that_lacks_a_field_is_refused():
    with pytest.raises(ValueError, match="lacks the field values"):
        decode_state(Inner, encode_state(state_with(Floats, np.zeros(1))))


def test_a_saved_state_with_an_unknown_field_is_refused():
    wider = make_dataclass("Wider", [("values", Floats), ("extra", int)])(np.zeros(1), 1)
    with pytest.raises(ValueError, match="extra"):
        decode_state(Inner, encode_state(wider))
