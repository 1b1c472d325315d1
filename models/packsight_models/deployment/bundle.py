"""What the cloud sends a vehicle: a profile, settings, a network and a self-test. Data, and never code."""

import hashlib
import io
import json
import zipfile
from dataclasses import asdict, dataclass, replace

import numpy as np

from packsight_models.alert_rules.safety.limits import SafetyLimits, default_limits
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.soc.interface import Estimator
from packsight_models.soc.onboard.h_infinity import AdaptiveHInfinity
from packsight_models.soc.onboard.sigma_delta import ImprovedSigmaDelta

FORMAT_VERSION = 1
MAX_BUNDLE_BYTES = 4 << 20
NO_BUNDLE = b"none"
"""What a vehicle is sent to go back to the generic profile."""
ONBOARD_ESTIMATORS: dict[str, type[Estimator]] = {
    "sigma-delta": ImprovedSigmaDelta,
    "ahinf": AdaptiveHInfinity,
}
_TOLERANCE = 0.002
_GENERIC_DROP_V = 0.1


@dataclass(frozen=True, eq=False)
class Bundle:
    id: int
    """0 for the generic one."""
    pack: PackSpec
    profile: CellProfile
    limits: SafetyLimits
    method: str = "sigma-delta"
    balancer_a: tuple[float, float] | None = None
    network: CapacityModel | None = None
    test_samples: tuple[tuple[float, ...], ...] = ()
    test_results: tuple[float, ...] = ()

    @classmethod
    def generic(cls, pack: PackSpec) -> "Bundle":
        """For a vehicle that has been sent none: the chemistry's curve, and a drop of 0.1 V at 1C."""
        assert pack.chemistry
        assert pack.rated_ah
        none, ohm = np.empty(0), np.full((1, 1, 2), _GENERIC_DROP_V / pack.rated_ah)
        curve = generic_ocv(pack.chemistry)
        profile = CellProfile(
            pack.chemistry,
            pack.rated_ah,
            curve,
            np.array([0.0, 1.0]),
            none,
            none,
            ohm,
            none,
            np.zeros(2),
            0.05,
            0.03,
        )
        return cls(0, pack, profile, default_limits(pack.chemistry))

    def with_self_test(self) -> "Bundle":
        """Two minutes of a pulsed load, and what this machine makes of them."""
        time_s = np.arange(120.0)
        current_a = -self.profile.capacity_ah * (0.5 + 0.5 * np.sign(np.sin(time_s / 3)))
        volts = self.profile.ocv_v[80] + _GENERIC_DROP_V * current_a / self.profile.capacity_ah
        tested = replace(
            self, test_samples=tuple(map(tuple, np.array([time_s, current_a, volts]).round(4).tolist()))
        )
        return replace(tested, test_results=tuple(tested._test()))

    def check(self, pack: PackSpec) -> None:
        """Refuse a bundle that is for another pack, or that does not run here as it did where it was made."""
        for name, theirs in asdict(self.pack).items():
            if None not in (theirs, ours := getattr(pack, name)) and theirs != ours:
                raise InputError(f"It is for another pack: its {name} is {theirs}, and this one's is {ours}.")
        found = self._test() if self.test_samples else []
        if (
            not found
            or len(found) != len(self.test_results)
            or not np.allclose(found, self.test_results, 0, _TOLERANCE)
        ):
            raise InputError("It failed its self-test.")

    def _test(self) -> list[float]:
        estimator = ONBOARD_ESTIMATORS[self.method](self.profile)
        time_s, current_a, volts = self.test_samples
        found: list[float] = (
            estimator.run(estimator.start(0.6), time_s, current_a, volts, 25.0).soc[::20].tolist()
        )
        return found + ([self.network.typical_reading()] if self.network else [])

    def to_bytes(self) -> bytes:
        parts = {
            "pack": asdict(self.pack),
            "profile": self.profile.to_dict(),
            "limits": self.limits._asdict(),
        }
        header = {name: value for name, value in vars(self).items() if name != "network"} | parts
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            content = json.dumps({"version": FORMAT_VERSION} | header, allow_nan=False)
            archive.writestr(zipfile.ZipInfo("bundle.json"), content, zipfile.ZIP_DEFLATED)
            archive.writestr(zipfile.ZipInfo("network.zip"), self.network.to_bytes() if self.network else b"")
        return packed.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Bundle":
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(part.file_size for part in archive.infolist()) > 4 * MAX_BUNDLE_BYTES:
                    raise ValueError("it unpacks too large")
                header, network = json.loads(archive.read("bundle.json")), archive.read("network.zip")
            if (version := header.pop("version")) != FORMAT_VERSION or header[
                "method"
            ] not in ONBOARD_ESTIMATORS:
                raise ValueError(
                    f"its version is {version} and its method {header['method']}; update the agent"
                )
            pack = header["pack"] | {"chemistry": Chemistry(header["pack"]["chemistry"])}
            header |= {"pack": PackSpec(**pack), "profile": CellProfile.from_dict(header["profile"])}
            header["limits"] = SafetyLimits(
                **{name: float(value) for name, value in header["limits"].items()}
            )
            header["limits"].check()
            return cls(**header, network=CapacityModel.from_bytes(network) if network else None)
        except (ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
            raise InputError(f"It cannot be read ({error}).") from error


def target_path(vehicle_id: str) -> str:
    """The name under which a vehicle's bundle is signed."""
    return f"vehicles/{hashlib.sha256(vehicle_id.encode()).hexdigest()}"
