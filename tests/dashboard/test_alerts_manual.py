"""The manual tells an operator what to do about every kind of alert."""

import re
from pathlib import Path

from packsight_compute.alerts.advice import ADVICE
from packsight_models.alert_rules.findings import AlertKind

MANUAL = Path(__file__).parents[2] / "docs" / "operators" / "alerts.md"

# A row such as: | **Weak cell** (`cell_capacity`) | severity | meaning | urgency | what to do |
ALERT_ROW = re.compile(
    r"^\| \*\*(?P<title>.+?)\*\* \(`(?P<kind>\w+)`\) \|(?: [^|\s][^|]* \|){4}$", re.MULTILINE
)


def test_each_kind_of_alert_has_one_full_row_under_the_title_that_users_see():
    rows = ALERT_ROW.finditer(MANUAL.read_text(encoding="utf-8"))
    documented = [(row["kind"], row["title"]) for row in rows]
    assert sorted(documented) == sorted((kind.value, ADVICE[kind].title) for kind in AlertKind)
