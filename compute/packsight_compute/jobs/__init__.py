"""Background work: a ledger in the catalog records each job, and Celery workers carry them out."""
