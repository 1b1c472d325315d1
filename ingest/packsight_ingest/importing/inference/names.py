"""Work out what a column's name says about it."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

from packsight_ingest.formats.unit_names import any_unit_name
from packsight_ingest.importing.inference import vocabulary
from packsight_models.protocol.units import units_of

_MAX_NAME_CHARACTERS = 200
_WORD_BOUNDARY = re.compile(
    r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)"
    r"|(?<=[a-zA-Z])(?=[\u3000-\u9fff])|(?<=[\u3000-\u9fff])(?=[a-zA-Z])"
)
"""Inside `packSOC`, `HVBattery`, `cell7` and `电池SOC`, but not inside `SoC` or `mV`."""
_ENCLOSED_ENDING = re.compile(r"(?:[(\[]\s*([^()\[\]]{1,16}?)\s*[)\]]|/\s*([^/\s]{1,8}))\s*$")
"""The ending of `Current (mA)`, `Current [mA]` or `I/mA`."""
_LAST_WORD = re.compile(r"(?:[\s_.-]+|(?<=[a-z]{2})(?=[A-Z])|(?<=\d))(°?[^\W\d_]+|%)\s*$")
_FOREIGN_UNIT = re.compile(r"[km]?(w|wh|ah|va)|km/h|kph|mph|m/s|rpm|nm|k?pa|bar|psi|hz|l|°", re.IGNORECASE)
"""Units that no signal has."""

_SIGNAL_BY_QUANTITY = {
    "current": "current_a",
    "voltage": "voltage_v",
    "soc": "bms_soc",
    "temperature": "temperature_c",
    "odometer": "odometer_km",
    "insulation": "insulation_kohm",
}
"""For each quantity, a signal that has its units."""
_KNOWN_WORDS = (
    *vocabulary.QUANTITIES.values(),
    vocabulary.BATTERY,
    vocabulary.PACK,
    vocabulary.CELL,
    vocabulary.PROBE,
    vocabulary.MAXIMUM,
    vocabulary.MINIMUM,
    vocabulary.AVERAGE,
    vocabulary.CHARGE,
    vocabulary.DISCHARGE,
    vocabulary.UNPROCESSED,
    vocabulary.PROCESSED,
    vocabulary.NEUTRAL,
)


@dataclass(frozen=True)
class ColumnName:
    """A column's name, with the unit that the file gives it elsewhere, if any."""

    text: str
    unit_text: str = ""

    @cached_property
    def words(self) -> str:
        """The name in lower case, with a space between its words, and without a unit in brackets."""
        text = self._normal_text
        if any_unit_name(self._enclosed_ending) and self._enclosed_ending not in ("1", "cell"):
            text = _ENCLOSED_ENDING.sub("", text)
        words = " ".join(re.findall(r"[^\W_]+", _WORD_BOUNDARY.sub(" ", text).lower()))
        if "percent" in self._stated_units:
            # A capacity in percent is what is left of it.
            words = re.sub(r"^(battery )?(remain(ing)? )?capacity( remaining)?$", "soc", words)
        for phrase, replacement in vocabulary.PHRASES.items():
            words = re.sub(phrase, replacement, words)
        return " ".join(words.split())

    def says(self, pattern: re.Pattern[str]) -> bool:
        """Tell whether the name has one of the words of a pattern in `vocabulary`."""
        return bool(self.words) and pattern.search(self.words) is not None

    @cached_property
    def quantity(self) -> str | None:
        """A key of `vocabulary.QUANTITIES`, or None if the name shows none of them."""
        for quantity, pattern in vocabulary.QUANTITIES.items():
            if self.says(pattern):
                return quantity
        return self._quantity_by_unit() or self._quantity_by_symbol()

    def unit(self, signal: str) -> str | None:
        """Return the unit that the file states for the column, if this signal has such a unit."""
        return next((unit for unit in self._stated_units if unit in units_of(signal)), None)

    @property
    def unit_spellings(self) -> tuple[str, ...]:
        """What may be the column's unit, as it is written, the surest first."""
        last_word = _LAST_WORD.search(self._normal_text)
        return (self.unit_text, self._enclosed_ending, last_word[1] if last_word else "")

    @cached_property
    def objection(self) -> str | None:
        """Why the column holds no reading of the traction battery, or None if it may."""
        if self.says(vocabulary.OTHER_PART) or self._is_another_devices_own():
            return "not the battery's"
        if self.says(vocabulary.NOT_A_READING):
            return "a limit, a setting or a derived figure"
        is_resistance = self.says(vocabulary.RESISTANCE) and self.quantity != "insulation"
        if is_resistance or self.says(vocabulary.OTHER_QUANTITY) or self._has_unit_of_another_quantity():
            return "another quantity"
        return None

    @property
    def extreme(self) -> str | None:
        """Whether the column holds the "min" or the "max" of something, or neither."""
        if self.says(vocabulary.MAXIMUM):
            return "max"
        return "min" if self.says(vocabulary.MINIMUM) else None

    @property
    def device(self) -> str:
        """The words without the quantity: `battery 2` of `Battery 2 voltage`."""
        words = vocabulary.QUANTITIES[self.quantity].sub(" ", self.words) if self.quantity else self.words
        return " ".join(words.split())

    @property
    def has_number(self) -> bool:
        return any(map(str.isdecimal, self.words.split()))

    @property
    def names_battery(self) -> bool:
        return any(map(self.says, (vocabulary.BATTERY, vocabulary.PACK, vocabulary.CELL)))

    @cached_property
    def unknown_words(self) -> list[str]:
        """The words that the vocabulary lacks. Each is a chance that the column is something else."""
        rest = self.words
        for pattern in _KNOWN_WORDS:
            rest = pattern.sub(" ", rest)
        words = re.findall(r"[^\W\d]+", rest)
        return [word for word in words if (len(word) > 1 or not word.isascii()) and not any_unit_name(word)]

    @cached_property
    def _normal_text(self) -> str:
        return unicodedata.normalize("NFKC", self.text[:_MAX_NAME_CHARACTERS]).strip()

    @cached_property
    def _enclosed_ending(self) -> str:
        match = _ENCLOSED_ENDING.search(self._normal_text)
        return (match[1] or match[2]) if match else ""

    @cached_property
    def _stated_units(self) -> list[str]:
        return [unit for unit in map(any_unit_name, self.unit_spellings) if unit]

    def _quantity_by_unit(self) -> str | None:
        """Read `Battery (V)` as a voltage. Percent and distance say too little without a word."""
        for quantity in ("current", "voltage", "temperature"):
            if self.unit(_SIGNAL_BY_QUANTITY[quantity]) and (self.names_battery or not self.unknown_words):
                return quantity
        if self.unit("bms_soc") == "percent" and self.says(vocabulary.BATTERY) and not self.unknown_words:
            return "soc"
        return None

    def _quantity_by_symbol(self) -> str | None:
        for quantity, pattern in vocabulary.SYMBOLS.items():
            if self.says(pattern) and (self.names_battery or not self.unknown_words):
                return quantity
        # `Cell 7`, `C7` and `Cell min` are voltages unless they say otherwise.
        is_cell = self.says(vocabulary.CELL) or re.fullmatch(r"c \d+", self.words)
        return "voltage" if is_cell and not self.unknown_words else None

    def _is_another_devices_own(self) -> bool:
        device = vocabulary.OTHER_DEVICE.search(self.words)
        return device is not None and not vocabulary.BATTERY.search(self.words, device.end())

    def _has_unit_of_another_quantity(self) -> bool:
        if self.quantity is None or self.unit(_SIGNAL_BY_QUANTITY[self.quantity]):
            return False
        spelling = self.unit_text or self._enclosed_ending
        return bool(_FOREIGN_UNIT.fullmatch(spelling)) or any_unit_name(spelling) not in (
            None,
            "fraction",
            "cell",
        )


def is_unit(field: str) -> bool:
    """Tell whether a field is a unit and nothing else."""
    spelling = field.strip(" []()")
    is_time_unit = spelling in ("s", "ms", "sec", "min", "h")
    return (
        is_time_unit
        or bool(_FOREIGN_UNIT.fullmatch(spelling))
        or any_unit_name(spelling) not in (None, "cell")
    )
