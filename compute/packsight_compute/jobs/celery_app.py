"""Build the Celery application. A message carries at most a job's id, so losing one loses no work."""

import ssl
from pathlib import Path

from celery import Celery, signals

from packsight_compute.alerts.delivery import deliver, queue_notifications
from packsight_compute.jobs import ledger
from packsight_compute.runtime.private_folder import broker_socket
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store

THREADS = 10
"""One job of each kind runs at a time, which leaves threads free for alerts."""

# These were chosen by judgement.
_TICK_INTERVAL_S = 0.5
"""How often new alerts and jobs are looked for, which bounds how long they wait."""
_MAX_SCHEDULE_INTERVAL_S = 5.0
_MESSAGE_EXPIRY_S = 10
"""A periodic message that has waited this long is dropped, since a newer one will follow."""


def make_app(store: Store, settings: Settings) -> Celery:
    """Build the application that both the workers and the beat run."""
    app = Celery(
        "packsight",
        broker=settings.broker_url or f"redis+socket://{broker_socket(store.root)}",
        set_as_current=False,
    )
    # With a listener here, Celery leaves the logging as it is.
    signals.setup_logging.connect(lambda **_: None, weak=False)
    schedule_s = min(_MAX_SCHEDULE_INTERVAL_S, settings.compact_every_s, settings.analyse_every_s)
    app.conf.update(
        accept_content=["json"],
        task_serializer="json",
        task_default_queue="packsight",
        task_ignore_result=True,
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        worker_redirect_stdouts=False,
        worker_enable_remote_control=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={"visibility_timeout": settings.visibility_timeout_s},
        beat_scheduler="celery.beat:Scheduler",
        beat_schedule={
            "tick": _periodic_task("tick", _TICK_INTERVAL_S),
            "schedule": _periodic_task("schedule", schedule_s),
        },
    )
    if (settings.broker_url or "").startswith("rediss://"):
        # By default Celery accepts any certificate. Options such as `ssl_ca_certs` in the URL override this.
        app.conf.broker_use_ssl = {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True}
    if settings.heartbeat_file:
        _touch_on_each_message(settings.heartbeat_file)
    _register_tasks(app, store, settings)
    return app


def _touch_on_each_message(path: Path) -> None:
    """Touch a file whenever this process has sent a message or run a task, which is twice a second."""
    for signal in (signals.after_task_publish, signals.task_postrun):
        signal.connect(lambda **_: path.touch(), weak=False)


def _periodic_task(name: str, interval_s: float) -> dict[str, object]:
    return {"task": name, "schedule": interval_s, "options": {"expires": _MESSAGE_EXPIRY_S}}


def _register_tasks(app: Celery, store: Store, settings: Settings) -> None:
    # The analysis is slow to import, so the tasks that need it import it only when they run.

    def tick() -> None:
        if queue_notifications(store):
            app.send_task("deliver", expires=_MESSAGE_EXPIRY_S)
        for job_id in ledger.jobs_to_dispatch(store):
            app.send_task("run", [job_id])

    def schedule() -> None:
        from packsight_compute.jobs.schedule import submit_due

        submit_due(store, settings)

    def run(job_id: int) -> None:
        from packsight_compute.jobs.runner import run_job

        run_job(store, settings, job_id)

    def send_alerts() -> None:
        deliver(store, settings)

    for name, function in {"tick": tick, "schedule": schedule, "run": run, "deliver": send_alerts}.items():
        app.task(function, name=name, shared=False)
