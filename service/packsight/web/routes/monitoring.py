"""Routes for the health check and for Prometheus."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from packsight.web import metrics
from packsight.web.context import Context, Json, Viewer
from packsight.web.health_check import HealthCheck
from packsight.web.openapi import documented_as
from packsight.web.schemas.common import ServiceStatus

router = APIRouter(tags=["monitoring"])


@router.get("/healthz", summary="Check the service", response_model=documented_as(ServiceStatus))
async def healthz(request: Request) -> Json:
    """Check that the API answers, and that its catalog can be reached and takes writes."""
    health_check: HealthCheck = request.app.state.health_check
    await health_check.run()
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
