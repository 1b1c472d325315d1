"""Recognise units as people write them."""

import unicodedata

from packsight_ingest.readers import name_key
from packsight_models.protocol.units import units_of

_SPELLINGS_BY_UNIT = {
    "A": "a amp amps ampere amperes 安",
    "mA": "ma milliamp milliamps milliampere 毫安",
    "kA": "ka",
    "0.1A": "0_1a 0_1_a 100ma 100_ma",
    "0.01A": "0_01a 0_01_a 10ma 10_ma ca",
    "V": "v volt volts vdc 伏",
    "mV": "mv millivolt millivolts 0_001v 毫伏",
    "kV": "kv",
    "0.1V": "0_1v 0_1_v 100mv 100_mv",
    "0.01V": "0_01v 0_01_v 10mv 10_mv cv",
    "fraction": "fraction 1 0_1",
    "percent": "percent % pct perc prozent",
    "0.1%": "0_1_% permille",
    "degC": "degc c deg_c oc celsius celcius degree_celsius 摄氏度",
    "degF": "degf f deg_f fahrenheit",
    "K": "k kelvin",
    "0.1degC": "0_1degc 0_1_c 0_1c",
    "cell": "cell",
    "km": "km 公里",
    "m": "m",
    "mi": "mi miles",
    "0.1km": "0_1km 0_1_km",
    "kohm": "kohm kohms k_ohm kω",
    "ohm": "ohm ohms ω",
    "Mohm": "mohm mohms mω megohm",
    "microstrain": "microstrain",
    "strain": "strain",
}
"""The spellings are as `name_key` gives them."""
_UNIT_BY_SPELLING = {
    spelling: unit for unit, spellings in _SPELLINGS_BY_UNIT.items() for spelling in spellings.split()
}
_MILLIOHM_SPELLINGS = ("mΩ", "mOhm", "mOhms", "milliohm")
"""Only the case of the first letter tells these from megohms. A plain `mohm` is a megohm in lower case."""


def any_unit_name(spelling: str) -> str | None:
    """Return the name of a unit as people write it, such as `°C`, or None if no signal has such a unit."""
    if unicodedata.normalize("NFKC", spelling).strip(" []()") in _MILLIOHM_SPELLINGS:
        return "milliohm"
    return _UNIT_BY_SPELLING.get(name_key(spelling))


def unit_name(signal: str, spelling: str) -> str | None:
    """Return the name of a unit as people write it, or None if this signal has no such unit."""
    name = any_unit_name(spelling)
    return name if name in units_of(signal) else None


def unit_in_column_name(signal: str, column_name: str) -> str | None:
    """Return the signal's unit with which a name such as `Current [mA]` ends, if it does."""
    last_word = name_key(column_name).rpartition("_")[2]
    return unit_name(signal, last_word)
