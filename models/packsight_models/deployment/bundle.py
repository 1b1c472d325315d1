"""The bundle that the cloud sends a vehicle: a cell profile, settings, a network and a self-test.

A bundle is data, and never code. It is stored as a zip archive of `bundle.json` and `network.zip`.
"""

import hashlib
import importlib.util
import io
import json
import logging
import zipfile
from dataclasses import asdict, dataclass, replace
from typing import Any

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

log = logging.getLogger("packsight.bundle")

FORMAT_VERSION = 1
MAX_BUNDLE_BYTES = 4 << 20
_MAX_UNPACKED_BYTES = 4 * MAX_BUNDLE_BYTES

NO_BUNDLE = b"none"
"""What a vehicle is sent to make it go back to the generic profile."""

ONBOARD_ESTIMATORS: dict[str, type[Estimator]] = {
    "sigma-delta": ImprovedSigmaDelta,
    "ahinf": AdaptiveHInfinity,
}

# The generic profile's figures are round values for a traction cell, chosen by judgement.
_GENERIC_DROP_V = 0.1
"""The voltage across the cell's resistance at 1C."""
_GENERIC_HYSTERESIS_SOC = 0.05
_GENERIC_VOLTAGE_STD_V = 0.03

_SELF_TEST_DURATION_S = 120.0
_SELF_TEST_SOC_PERCENT = 80
_SELF_TEST_INITIAL_SOC = 0.6
_SELF_TEST_TEMPERATURE_C = 25.0
_SELF_TEST_ROWS_PER_RESULT = 20
_SELF_TEST_TOLERANCE = 0.002
"""How far a result may be from the cloud's, as a fraction. Processors round differently."""


@dataclass(frozen=True, eq=False)
class Bundle:
    """All that a vehicle's estimators and safety rules need. The fields' names are stored keys."""

    id: int
    """0 for the generic bundle."""
    pack: PackSpec
    profile: CellProfile
    limits: SafetyLimits
    method: str = "sigma-delta"
    """A key of `ONBOARD_ESTIMATORS`."""
    balancer_a: tuple[float, float] | None = None
    """The nominal current of a cell that is being balanced, and of each of the others meanwhile."""
    network: CapacityModel | None = None
    test_samples: tuple[tuple[float, ...], ...] = ()
    """The self-test's times, currents and voltages."""
    test_results: tuple[float, ...] = ()
    """What the self-test gave where the bundle was made."""

    @classmethod
    def generic(cls, pack: PackSpec) -> "Bundle":
        """Make the bundle of a vehicle that has been sent none: the chemistry's curve and one resistance."""
        assert pack.chemistry
        assert pack.rated_ah
        profile = CellProfile(
            chemistry=pack.chemistry,
            capacity_ah=pack.rated_ah,
            ocv_v=generic_ocv(pack.chemistry),
            soc_knots=np.array([0.0, 1.0]),
            temperature_knots_c=np.empty(0),
            lag_s=np.empty(0),
            resistance_ohm=np.full((1, 1, 2), _GENERIC_DROP_V / pack.rated_ah),
            lead_per_a=np.empty(0),
            hysteresis_v=np.zeros(2),
            hysteresis_soc=_GENERIC_HYSTERESIS_SOC,
            voltage_std_v=_GENERIC_VOLTAGE_STD_V,
        )
        return cls(id=0, pack=pack, profile=profile, limits=default_limits(pack.chemistry))

    def with_self_test(self) -> "Bundle":
        """Add a self-test: two minutes of 1C pulses, and what this machine estimates from them."""
        capacity_ah = self.profile.capacity_ah
        time_s = np.arange(_SELF_TEST_DURATION_S)
        pulses = 0.5 + 0.5 * np.sign(np.sin(time_s / 3))
        current_a = -capacity_ah * pulses
        voltage_v = self.profile.ocv_v[_SELF_TEST_SOC_PERCENT] + _GENERIC_DROP_V * current_a / capacity_ah
        samples = tuple(tuple(column.round(4).tolist()) for column in (time_s, current_a, voltage_v))
        with_samples = replace(self, test_samples=samples)
        return replace(with_samples, test_results=tuple(with_samples._run_self_test()))

    def check(self, pack: PackSpec) -> None:
        """Raise InputError if the bundle is for another pack, or fails its self-test on this machine."""
        for name, intended in asdict(self.pack).items():
            actual = getattr(pack, name)
            if intended is not None and actual is not None and intended != actual:
                raise InputError(
                    f"It is for another pack: its {name} is {intended}, and this one's is {actual}."
                )
        if not self._passes_self_test():
            raise InputError("It failed its self-test.")

    def _passes_self_test(self) -> bool:
        if not self.test_samples:
            return False
        results = self._run_self_test()
        if not results or len(results) != len(self.test_results):
            return False
        return np.allclose(results, self.test_results, rtol=0, atol=_SELF_TEST_TOLERANCE)

    def _run_self_test(self) -> list[float]:
        estimator = ONBOARD_ESTIMATORS[self.method](self.profile)
        time_s, current_a, voltage_v = self.test_samples
        state = estimator.start(_SELF_TEST_INITIAL_SOC)
        trace = estimator.run(state, time_s, current_a, voltage_v, _SELF_TEST_TEMPERATURE_C)
        results: list[float] = trace.soc[::_SELF_TEST_ROWS_PER_RESULT].tolist()
        if self.network:
            results.append(self.network.typical_reading())
        return results

    def to_bytes(self) -> bytes:
        """Return the stored form. The same bundle always gives the same bytes."""
        header = {
            "version": FORMAT_VERSION,
            "id": self.id,
            "pack": asdict(self.pack),
            "profile": self.profile.to_dict(),
            "limits": self.limits._asdict(),
            "method": self.method,
            "balancer_a": self.balancer_a,
            "test_samples": self.test_samples,
            "test_results": self.test_results,
        }
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            header_json = json.dumps(header, allow_nan=False)
            archive.writestr(zipfile.ZipInfo("bundle.json"), header_json, zipfile.ZIP_DEFLATED)
            archive.writestr(zipfile.ZipInfo("network.zip"), self.network.to_bytes() if self.network else b"")
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Bundle":
        """Read the stored form, or raise InputError. Without onnxruntime, the network is left out."""
        try:
            header, network_bytes = _unzip(content)
            version = header.pop("version")
            if version != FORMAT_VERSION or header["method"] not in ONBOARD_ESTIMATORS:
                raise ValueError(
                    f"its version is {version} and its method {header['method']}; update the agent"
                )
            pack_fields = header.pop("pack")
            pack = PackSpec(**pack_fields | {"chemistry": Chemistry(pack_fields["chemistry"])})
            profile = CellProfile.from_dict(header.pop("profile"))
            limits = SafetyLimits(**{name: float(value) for name, value in header.pop("limits").items()})
            limits.check()
            network = None
            if network_bytes and can_run_networks():
                network = CapacityModel.from_bytes(network_bytes)
            elif network_bytes:
                log.warning("onnxruntime is not installed, so the bundle runs without its capacity network.")
                # The self-test's last result is the network's.
                header["test_results"] = header["test_results"][:-1]
            return cls(pack=pack, profile=profile, limits=limits, network=network, **header)
        except (ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
            raise InputError(f"It cannot be read ({error}).") from error


def can_run_networks() -> bool:
    """Tell whether onnxruntime is installed, which on a vehicle is optional."""
    return importlib.util.find_spec("onnxruntime") is not None


def _unzip(content: bytes) -> tuple[dict[str, Any], bytes]:
    """Return a stored bundle's header and its network's bytes."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise ValueError("it unpacks too large")
        return json.loads(archive.read("bundle.json")), archive.read("network.zip")


def target_path(vehicle_id: str) -> str:
    """Return the name under which a vehicle's bundle is signed."""
    return f"vehicles/{hashlib.sha256(vehicle_id.encode()).hexdigest()}"
