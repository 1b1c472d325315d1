"""Where the agent's rows come from."""

from collections.abc import Iterator

from packsight_edge.config import Config
from packsight_edge.sources.native import Row, SourceReport, from_lines, replay
from packsight_models.protocol.errors import InputError


def open_source(config: Config, after_s: float, report: SourceReport) -> Iterator[Row]:
    """Open the configured source. A replay goes on after `after_s`, the Unix time of the last saved row."""
    options = dict(config.source)
    try:
        match options.pop("kind"):
            case "stdin":
                return from_lines(open(0, errors="replace", closefd=False), report, **options)
            case "replay":
                return replay(config.folder / options.pop("file"), after_s, report, **options)
            case "can":
                from packsight_edge.sources.can_bus import can_rows

                return can_rows(config.folder, report=report, **options)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The [source] is wrong ({error}). docs/operators/agent.md lists what each kind takes."
        ) from error
    raise InputError("The source's kind is stdin, replay or can.")
