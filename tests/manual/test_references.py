"""The generated reference pages describe the code as it is."""

import pytest

from docs.tools.references import PAGES, REFERENCE_FOLDER, generate


@pytest.mark.parametrize("name", PAGES)
def test_the_generated_page_is_current(name):
    assert (REFERENCE_FOLDER / name).read_text("utf-8") == generate(name), "Run `make references`."
