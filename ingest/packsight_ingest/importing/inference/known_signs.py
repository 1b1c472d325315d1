"""Let the files of one import share the sign of their current, since a short log may not show its own."""

from collections.abc import Iterator, Sequence

from packsight_ingest.formats import CurrentSign
from packsight_ingest.importing.listing import ListedFile


class SignNotYetKnown(Exception):
    """A file does not show its current's sign clearly, and another file of the import may."""


class KnownSigns:
    """The signs that the files of one import have shown.

    Attributes:
        by_column: The sign by the name of the column of current.
        may_wait: Whether the file in hand can be put off until the others have been read.
    """

    def __init__(self) -> None:
        self.by_column: dict[str, CurrentSign] = {}
        self.may_wait = False
        self._waiting: list[ListedFile] = []

    def in_turn(self, files: Sequence[ListedFile]) -> Iterator[tuple[int, ListedFile]]:
        """Yield the files, and then again those that were put off, each with the number that are done."""
        self.may_wait = len(files) > 1
        for index, file in enumerate(files):
            yield index - len(self._waiting), file
        self.may_wait = False
        yield from enumerate(self._waiting, len(files) - len(self._waiting))

    def put_off(self, file: ListedFile) -> None:
        self._waiting.append(file)
