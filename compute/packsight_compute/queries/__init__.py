"""Read stored results and telemetry for reports, pages and the API."""
