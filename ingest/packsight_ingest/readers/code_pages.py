"""Guess the code page of text that is not UTF-8.

charset-normalizer says which code pages can have written the text, and how cleanly each reads. It is made
for prose, whereas a table may have one short word that is not ASCII, such as a number plate. The readings
are therefore ranked first by whether their words could be real ones.
"""

import re
import unicodedata
from itertools import islice, pairwise

import charset_normalizer
from charset_normalizer.constant import COMMON_CJK_CHARACTERS

_CODE_PAGES = ("cp1252", "gbk", "cp1250", "cp1251", "cp932", "cp949", "big5", "cp1254", "cp1253")
"""Those of Windows. Of two that read equally well, the earlier is taken."""

_EVERYDAY_CHARACTER_CODES = {
    "gbk": (0xA1A1, 0xD7F9),
    "cp932": (0x8140, 0x9872),
    "cp949": (0xA1A1, 0xC8FE),
    "big5": (0xA140, 0xC67E),
}
"""The range of each standard's punctuation and first level of characters. Rare characters lie above it."""
_MIN_EVERYDAY_TRAIL_BYTE = {"gbk": 0xA1, "cp949": 0xA1}
"""These two code pages put their additions, which are all rare, below this second byte."""
_PLATE_CHARACTERS = (
    "京津沪渝冀豫云辽黑湘皖鲁新苏浙赣鄂桂甘晋蒙陕吉闽贵粤青藏川宁琼"
    "가나다라마거너더러머버서어저고노도로모보소오조구누두루무부수우주바사아자배하허호"
)
"""The provinces on Chinese number plates, and the syllables on Korean ones."""
_COMMON_CHARACTERS = COMMON_CJK_CHARACTERS | set(_PLATE_CHARACTERS)

_FIELD_WITH_HIGH_BYTE = re.compile(rb"(?<![^,;\t\r\n\"])[^,;\t\r\n\"\x80-\xff]*[\x80-\xff][^,;\t\r\n\"]*")
_EXPECTED_SYMBOL = re.compile(
    r"[°º](?=[CF\W]|$)|µ(?=[a-zA-Z])|(?<=[a-z])[²³]|[–—\u2019“”„€±·×№\s](?![^\0-\x7f])"
)
"""Units and punctuation, where a table would have them."""
_REPLACEMENT_CHARACTER = "\ufffd"

_MAX_CHAOS = 0.2
"""The default above which charset-normalizer takes a reading for garbled."""

# These were chosen by judgement.
_UTF8_CHARACTERS_PER_ERROR = 10
"""Text with more non-ASCII characters than this for each undecodable one is damaged UTF-8."""
_MAX_FIELDS_SEARCHED = 5000
_MAX_SAMPLE_BYTES = 4000
_MAX_ACCENTS_IN_A_ROW = 2


def guess_code_page(data: bytes) -> str | None:
    """Name the likeliest code page, or return None for UTF-8, even with a few broken characters."""
    if _is_utf8(data):
        return None
    sample = _distinct_fields(data)
    matches = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES), threshold=10.0)
    chaos_by_code_page = {name: match.chaos for match in matches for name in match.could_be_from_charset}

    def rank(code_page: str) -> tuple[float, int, bool]:
        text = sample.decode(code_page, "replace")
        is_garbled = chaos_by_code_page[code_page] > _MAX_CHAOS
        return _odd_share(text, code_page), _rarity(text), is_garbled

    candidates = [code_page for code_page in _CODE_PAGES if code_page in chaos_by_code_page]
    return min(candidates, key=rank, default=_CODE_PAGES[0])


def _is_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    error_count = text.count(_REPLACEMENT_CHARACTER) - data.count(_REPLACEMENT_CHARACTER.encode())
    non_ascii_count = len(text) - len(text.encode("ascii", "ignore"))
    # In another code page, these letters' bytes would be pairs such as "Ã¶", which no language has.
    has_accented_letters = len(re.findall("[À-ÿ]", text)) >= error_count
    return has_accented_letters or non_ascii_count > _UTF8_CHARACTERS_PER_ERROR * error_count


def _distinct_fields(data: bytes) -> bytes:
    """Join the different fields that are not ASCII, so that the numbers around them have no say."""
    matches = islice(_FIELD_WITH_HIGH_BYTE.finditer(data), _MAX_FIELDS_SEARCHED)
    sample = b"\n".join(dict.fromkeys(match[0] for match in matches))
    if len(sample) <= _MAX_SAMPLE_BYTES:
        return sample
    return sample[:_MAX_SAMPLE_BYTES].rpartition(b"\n")[0] or sample[:_MAX_SAMPLE_BYTES]


def _odd_share(text: str, code_page: str) -> float:
    """Return the share of the non-ASCII characters that real text would hardly have where they are."""
    non_ascii = [character for character in text if not character.isascii()]
    if code_page in _EVERYDAY_CHARACTER_CODES:
        odd_count = sum(not _is_everyday_character(character, code_page) for character in non_ascii)
    else:
        text = _EXPECTED_SYMBOL.sub(" ", text)
        odd_count = sum(not character.isascii() and not character.isalpha() for character in text)
        odd_words = filter(_is_odd_word, re.findall(r"[^\W\d_]+", text))
        odd_count += sum(not letter.isascii() for word in odd_words for letter in word)
    return odd_count / max(len(non_ascii), 1)


def _is_everyday_character(character: str, code_page: str) -> bool:
    code = character.encode(code_page, "replace")
    first, last = _EVERYDAY_CHARACTER_CODES[code_page]
    is_in_range = first <= int.from_bytes(code, "big") <= last
    is_addition = code[-1] < _MIN_EVERYDAY_TRAIL_BYTE.get(code_page, 0)
    return character in _COMMON_CHARACTERS or (is_in_range and not is_addition)


def _is_odd_word(word: str) -> bool:
    """Tell whether a word mixes alphabets or cases, or has more accents than a real one would."""
    if word.isascii():
        return False
    alphabets = {unicodedata.name(letter, "?").split()[0] for letter in word}
    if alphabets not in ({"LATIN"}, {"CYRILLIC"}, {"GREEK"}):
        return True
    for before, letter in pairwise(word):
        if before.islower() and letter.isupper() and not letter.isascii():
            return True
    if alphabets != {"LATIN"}:
        return False
    longest_accent_run = max(map(len, re.findall(r"[^\0-\x7f]+", word)))
    return longest_accent_run == len(word) or longest_accent_run > _MAX_ACCENTS_IN_A_ROW


def _rarity(text: str) -> int:
    """Give -1 to East Asian text that is mostly frequent characters, 1 to unlikely Chinese, and else 0."""
    wide = {letter for letter in text if letter.isalpha() and unicodedata.east_asian_width(letter) == "W"}
    if len(wide & _COMMON_CHARACTERS) > len(wide) / 2:
        return -1
    # Korean has the same bytes as Chinese, but puts spaces between its words.
    return int(re.search("[\u4e00-\u9fff] [\u4e00-\u9fff]", text) is not None)
