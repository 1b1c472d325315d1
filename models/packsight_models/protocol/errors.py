"""The two families of errors that are shown to users without a traceback."""


class PacksightError(Exception):
    """An error whose message names the cause and the fix."""


class InputError(PacksightError):
    """What the caller gave cannot be used. The command line exits with 2."""


class StorageError(PacksightError):
    """The fleet's files or catalog cannot be read or written. The command line exits with 1."""


class Unavailable(StorageError):
    """The disk is full, or the bucket or the catalog does not answer. Nothing is known to be damaged."""


class NotFound(InputError):
    """What was named does not exist. Over HTTP this is 404."""


class Conflict(InputError):
    """It clashes with what is stored. Over HTTP this is 409."""


class TooLarge(InputError):
    """It is past a stated limit. Over HTTP this is 413."""
