"""Screen the keys that callers look up, so that an impossible one is not found rather than an SQL error."""

_MAX_ROW_ID = 2**31 - 1
"""The largest value of PostgreSQL's INTEGER."""


def is_possible_id(row_id: int) -> bool:
    """Tell whether a row could have this number. The databases refuse to compare with a larger one."""
    return 0 < row_id <= _MAX_ROW_ID


def is_possible_name(name: str) -> bool:
    """Tell whether a row could have this name. The drivers refuse a NUL or a lone surrogate."""
    return name.isprintable()
