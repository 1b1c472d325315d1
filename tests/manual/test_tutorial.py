"""The tutorial's commands run, and print what the page shows."""

import re

import pytest

from docs.tools.tutorial import PAGE, with_fresh_output

DECIMAL = re.compile(r"\d+\.\d+")


@pytest.mark.slow
def test_the_tutorial_shows_what_its_commands_print(tmp_path):
    shown = PAGE.read_text("utf-8")
    printed = with_fresh_output(shown, tmp_path)

    # Another processor may round the last digit of a figure the other way.
    advice = "If the change is meant, run `python -m docs.tools.tutorial`, and reread the page's text."
    assert DECIMAL.sub("#", printed) == DECIMAL.sub("#", shown), advice
    assert decimals_in(printed) == pytest.approx(decimals_in(shown), abs=0.11), advice
    assert (tmp_path / "car-001.html").is_file()


def decimals_in(text):
    return [float(number) for number in DECIMAL.findall(text)]
