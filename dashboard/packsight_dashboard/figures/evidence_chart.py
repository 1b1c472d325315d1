"""The chart of the readings behind an alert."""

import html
from typing import Any

from packsight_dashboard.figures.style import RED, axis, graph, line
from packsight_dashboard.framework.components import Component
from packsight_models.protocol.timestamps import datetime_from_unix


def evidence_chart(evidence: dict[str, Any]) -> Component:
    """Draw an alert's readings and their limit, from a stored `AlertEvidence` with at least one reading."""
    times = [datetime_from_unix(time_s) for time_s in evidence["time_s"]]
    traces = [line(times, evidence["values"], "Seen", width=1, markers=True)]
    limit = evidence["limit"]
    if limit is not None:
        traces.append(line([times[0], times[-1]], [limit, limit], "Limit", RED, dash="dash"))
    # Plotly reads some HTML in titles, and the label must stay text.
    y_title = html.escape(evidence["label"], quote=False)
    return graph(traces, axis("UTC"), axis(y_title))
