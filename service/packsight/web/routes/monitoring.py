"""Routes for the health check and for Prometheus."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from packsight.web import metrics
from packsight.web.context import Context, Json, Viewer
from packsight.web.openapi import documented_as
from packsight.web.schemas.common import ServiceStatus

router = APIRouter(tags=["monitoring"])


@router.get("/healthz", summary="Check the service", response_model=documented_as(ServiceStatus))
def healthz(context: Context) -> Json:
    """Check that the API answers and can reach its catalog."""
    with context.store.catalog.reading():
        return {"status": "ok"}


@router.get(
    "/metrics",
    summary="Read the metrics",
    response_class=PlainTextResponse,
    response_description="The metrics, in Prometheus's text format.",
)
def prometheus(_: Viewer, context: Context) -> Response:
    """Return request times, and the numbers of vehicles, alerts, jobs, waiting batches and deliveries."""
    return Response(metrics.exposition(context.store), media_type=CONTENT_TYPE_LATEST)
