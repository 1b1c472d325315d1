"""The chance that a pack falls below a warranty's floor while that still holds."""

from dataclasses import dataclass

from packsight_models.protocol.errors import InputError


@dataclass(frozen=True)
class WarrantyTerm:
    """The SoH that is promised until the age or the distance, whichever comes first."""

    years: float
    km: float
    soh: float

    def __post_init__(self) -> None:
        if not (0 < self.years <= 50 and 0 < self.km <= 1e8 and 0.3 <= self.soh < 1):
            raise InputError(
                "A warranty term is up to 50 years, a distance above 0 km, and a SoH from 0.3 to under 1, "
                "such as 8,160000,0.7."
            )

    def years_left(
        self, age_years: float | None, odometer_km: float | None, km_a_year: float | None
    ) -> float | None:
        """Negative once it has ended. Without the age, it is taken as new, and so this is the most."""
        if age_years is None and odometer_km is None:
            return None
        left = self.years - (age_years or 0.0)
        if odometer_km is not None and odometer_km >= self.km:
            return -1.0
        return (
            min(left, (self.km - odometer_km) / km_a_year) if odometer_km is not None and km_a_year else left
        )


GTR_22 = (WarrantyTerm(5, 100_000, 0.8), WarrantyTerm(8, 160_000, 0.7))
"""UN GTR 22's floors for cars. They are of certified energy, for which our SoH is only a stand-in."""
