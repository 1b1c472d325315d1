"""Turn exceptions into HTTP refusals, each with a JSON body that has one `detail`."""

import logging

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.requests import ClientDisconnect
from starlette.responses import JSONResponse

from packsight_compute.auth.callers import Forbidden
from packsight_models.protocol.errors import Conflict, InputError, NotFound, PacksightError, TooLarge

log = logging.getLogger("packsight.http")

# The first match counts, so the subclasses of InputError come before it.
_STATUS_BY_ERROR = {NotFound: 404, Conflict: 409, TooLarge: 413, InputError: 400, Forbidden: 403}

RETRY_SHORTLY = {"retry-after": "5"}
"""The header of a refusal whose cause should soon pass. The five seconds were chosen by judgement."""


def refusal(status: int, message: str, headers: dict[str, str] | None = None) -> Response:
    """Return an error response."""
    # A message may quote a lone surrogate from the request, which UTF-8 cannot encode.
    encodable = message.encode(errors="replace").decode()
    return JSONResponse({"detail": encodable}, status, headers)


def add_error_handlers(api: FastAPI) -> None:
    """Make the API answer each expected exception with a refusal."""
    for error_type in (PacksightError, RequestValidationError, ClientDisconnect):
        api.add_exception_handler(error_type, _refusal_for)


def _refusal_for(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        first_fault = error.errors()[0]
        location = ".".join(map(str, first_fault["loc"]))
        return refusal(422, f"{location}: {first_fault['msg']}.")
    if isinstance(error, ClientDisconnect):
        return refusal(400, "The body was cut short.")
    for error_type, status in _STATUS_BY_ERROR.items():
        if isinstance(error, error_type):
            return refusal(status, str(error))
    # A storage error may name paths and hosts, so only the log gets its text.
    log.error("Storage failed", extra={"cause": str(error)})
    return refusal(503, "The fleet's storage cannot be used; the server's log has the cause.", RETRY_SHORTLY)
