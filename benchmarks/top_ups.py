"""Score simulated vehicles that never charge 20 points, in fleets where the others take long charges."""

from benchmarks.fleet_accuracy import score_fleets, summarise

SEEDS = range(3000, 3003)


def run() -> None:
    scores = score_fleets(SEEDS, vehicles=60, days=120, top_ups=True)
    print(summarise(scores))
    rmse = scores["error"].pow(2).mean() ** 0.5
    print(f"RMSE over all that got a figure: {rmse:.2f} points.")
