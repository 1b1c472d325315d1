"""Match MQTT topics against patterns such as `depot/{vehicle}/battery/{column}`."""

import re
from typing import NamedTuple

from packsight_models.protocol.errors import InputError

_EXPRESSION_BY_LEVEL = {
    "{vehicle}": "(?P<vehicle>[^/]*)",
    "{column}": "(?P<column>[^/]*)",
    "+": "[^/]*",
}
_EXPRESSION_BY_LAST_LEVEL = {"{column}": "(?P<column>.*)", "#": ".*"}
"""These take in all the remaining levels."""


class TopicMatch(NamedTuple):
    vehicle_id: str | None
    """None if the records must name their vehicle themselves."""
    column: str | None
    """The name of the one value that the topic carries, or None if it carries whole records."""


class TopicPattern:
    """One entry of the setting `mqtt_topics`.

    Attributes:
        filter: What to subscribe to, with MQTT's own wildcards.

    Raises:
        InputError: The pattern is not valid.
    """

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        filters = []
        expressions = []
        for number, level in enumerate(levels, 1):
            if number == len(levels) and level in _EXPRESSION_BY_LAST_LEVEL:
                filters.append("#")
                expressions.append(_EXPRESSION_BY_LAST_LEVEL[level])
            elif level in _EXPRESSION_BY_LEVEL:
                filters.append("+")
                expressions.append(_EXPRESSION_BY_LEVEL[level])
            else:
                filters.append(level)
                expressions.append(re.escape(level))
        has_stray_mark = any(re.search("[{}+#\0]", level) for level in filters if level not in ("+", "#"))
        has_repeat = max(levels.count("{vehicle}"), levels.count("{column}")) > 1
        if not pattern or has_stray_mark or has_repeat or "#" in filters[:-1]:
            raise InputError(
                f"The setting mqtt_topics is wrong: in {pattern!r}, each of {{vehicle}}, {{column}}, + and # "
                "must be a whole level. Give each name at most once, and # only at the end."
            )
        self.filter = "/".join(filters)
        self._expression = re.compile("/".join(expressions), re.DOTALL)

    def match(self, topic: str) -> TopicMatch | None:
        # A filter that ends in # also matches the topic without that level.
        match = self._expression.fullmatch(topic) or self._expression.fullmatch(f"{topic}/")
        if match is None:
            return None
        named_levels = match.groupdict()
        return TopicMatch(named_levels.get("vehicle"), named_levels.get("column"))
