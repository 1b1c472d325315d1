"""Background work: a ledger in the catalog, which is the truth, and Celery to carry it out."""
