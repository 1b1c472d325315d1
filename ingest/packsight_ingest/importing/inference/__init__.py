"""Infer the mapping of a file of no known format, from its headers, its units and its values.

`structure` finds the header, and `sample` reads the first values of each column whose name `names` and
`vocabulary` understand. `time_columns`, `electrical_columns` and `other_columns` choose among them, with the
help of `arrays`, `ranking` and `scales`. `physics` then settles the current's sign and unit from a `trial`
reading. The result is an ordinary mapping, which can be saved.
"""

from packsight_ingest.importing.inference.findings import Findings
from packsight_ingest.importing.inference.infer import infer_mapping
from packsight_ingest.importing.inference.known_signs import KnownSigns, SignNotYetKnown

__all__ = ["Findings", "KnownSigns", "SignNotYetKnown", "infer_mapping"]
