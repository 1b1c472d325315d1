"""Build small logs for the tests of importing."""

NATIVE_HEADER = "time,current_a,voltage_v"

START_S = 1_717_164_000
"""2024-05-31T14:00:00Z in Unix seconds."""


def csv_log(times, header=NATIVE_HEADER, values="1.5,350"):
    """Write a CSV text with a row for each time, all with the same values."""
    return "\n".join([header, *(f"{time},{values}" for time in times)])


def stored_times(fleet, vehicle="v"):
    """List a vehicle's stored times in ISO 8601, to the second."""
    return [str(time)[:19] for time in fleet.telemetry(vehicle).time.values]
