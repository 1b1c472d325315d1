"""Simulated vehicles that never charge more than 20 points, in fleets where the others take long charges."""

from benchmarks.fleet_accuracy import score_fleets, summarise


def run() -> None:
    scores = score_fleets(range(3000, 3003), vehicles=60, days=120, top_ups=True)
    print(summarise(scores))
    print(f"RMSE over all that got a figure: {scores['error'].pow(2).mean() ** 0.5:.2f} points.")
