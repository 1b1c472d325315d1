"""A warranty's terms, and how long they still hold for a vehicle."""

from dataclasses import dataclass

from packsight_models.protocol.errors import InputError

# These bounds, chosen by judgement, only catch mistakes such as a percentage typed for a fraction.
_MAX_YEARS = 50
_MAX_KM = 1e8
_MIN_SOH = 0.3


@dataclass(frozen=True)
class WarrantyTerm:
    """The SoH that is promised until an age or a distance, whichever comes first.

    Args:
        years: The age at which the term ends, from the in-service date.
        km: The odometer reading at which it ends.
        soh: The promised state of health, as a fraction.

    Raises:
        InputError: If a figure is out of range.
    """

    years: float
    km: float
    soh: float

    def __post_init__(self) -> None:
        if not (0 < self.years <= _MAX_YEARS and 0 < self.km <= _MAX_KM and _MIN_SOH <= self.soh < 1):
            raise InputError(
                "A warranty term is up to 50 years, a distance above 0 km, and a SoH from 0.3 to under 1, "
                "such as 8,160000,0.7."
            )

    def years_left(
        self, age_years: float | None, odometer_km: float | None, km_a_year: float | None
    ) -> float | None:
        """Return the years until the term ends (docs/methods/forecast.md, eq. 10).

        Args:
            age_years: The vehicle's age. If None, it is taken as new, so the result is an upper bound.
            odometer_km: Its odometer reading, if known.
            km_a_year: The distance that it drives in a year, if known.

        Returns:
            The years, which are negative once the term has ended; None if both age and odometer are unknown.
        """
        if age_years is None and odometer_km is None:
            return None
        years_by_age = self.years - (age_years or 0.0)
        if odometer_km is None:
            return years_by_age
        if odometer_km >= self.km:
            return -1.0
        if not km_a_year:
            return years_by_age
        return min(years_by_age, (self.km - odometer_km) / km_a_year)


GTR_22 = (WarrantyTerm(years=5, km=100_000, soh=0.8), WarrantyTerm(years=8, km=160_000, soh=0.7))
"""UN GTR 22's floors for cars. They are of certified energy, for which our SoH is only a stand-in."""
