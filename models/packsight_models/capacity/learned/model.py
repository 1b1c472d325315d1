"""A trained capacity model: how it reads pieces of charge, and its stored form. Reading needs no torch."""

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import safetensors.numpy

from packsight_models.capacity.charge_curves import CurveTable, PartialChargeCurve
from packsight_models.capacity.learned import features, training_domain
from packsight_models.capacity.learned.lssvm import Lssvm
from packsight_models.capacity.learned.validation_errors import ValidationErrors
from packsight_models.capacity.trend import track_cycles
from packsight_models.numerics.arrays import Floats, Ints

FORMAT_VERSION = 1
METHODS = ("default", "cnn", "lssvm")
_LARGEST_BYTES = 50 << 20
_AT_ONCE = 2048
# Sampling may leave a piece this much shorter than the window that it was cut to.
_NEARLY = 0.9


@dataclass(frozen=True)
class CapacityPredictions:
    """For each piece, the capacity over rated capacity; NaN, with a reason, where the model declines."""

    share: Floats
    std: Floats
    """The piece's own error. The model's `bias_std` comes on top."""
    why_unknown: list[str | None]


@dataclass(frozen=True, eq=False)
class CapacityModel:
    method: str
    rated_ah: float
    window_share: float
    arrays: Mapping[str, Any]
    """The weights for further training, and the training windows' `traits`."""
    onnx: bytes = b""
    errors: ValidationErrors = field(default_factory=ValidationErrors)
    facts: dict[str, Any] = field(default_factory=dict)

    def read(self, pieces: Sequence[PartialChargeCurve]) -> CapacityPredictions:
        table = CurveTable(pieces)
        shortest = self.window_share * _NEARLY if self.method == "cnn" else features.MIN_WINDOW_SHARE
        which, start, own = table.spread(self.window_share, features.OVERLAP, shortest)
        odd: Ints = np.empty(0, np.int64)
        if len(which):
            found = training_domain.traits(table.cut(which, start, own, training_domain.BINS))
            odd = training_domain.odd_trait(found, self.arrays["traits"])
        familiar = np.bincount(which, odd < 0, len(pieces)) > np.bincount(which, minlength=len(pieces)) / 2
        why: list[str | None] = [
            f"It takes in {share:.0%} of rated capacity, and the model needs {shortest:.0%}."
            for share in table.share
        ]
        for piece, trait in zip(which[odd >= 0], odd[odd >= 0], strict=True):
            why[piece] = f"Its {training_domain.TRAITS[trait]} is unlike any that the model was trained on."

        if self.method == "lssvm":
            svm = Lssvm(**{name: values for name, values in self.arrays.items() if name != "traits"})
            share = svm.read(pieces)
            std: Floats = np.ones(len(pieces))
            for piece in np.flatnonzero(familiar):
                why[piece] = (
                    "It does not rise from {:.3f} V to {:.3f} V in a time like those trained on.".format(
                        *svm.limits_v
                    )
                )
        else:
            used = odd < 0
            share, std = self._by_network(table, which[used], start[used], own[used])
        read = familiar & np.isfinite(share + std)
        return CapacityPredictions(
            np.where(read, share, np.nan),
            np.where(read, std * self.errors.std_scale, np.nan),
            [None if fine else reason for fine, reason in zip(read, why, strict=True)],
        )

    def judge(
        self, pieces: Sequence[PartialChargeCurve], cycles: Sequence[int] | None = None
    ) -> CapacityPredictions:
        """As `read`, with the whole error. Given rising `cycles`, each is pooled with earlier ones."""
        found = self.read(pieces)
        share, std = found.share.copy(), np.hypot(found.std, self.errors.bias_std)
        if cycles is not None and (read := np.isfinite(share)).any():
            value, own_std = self.errors.unshrunk(share[read], found.std[read])
            share[read], own_std = track_cycles(
                np.array(cycles, float)[read], np.maximum(value, 0.05), own_std
            )
            std[read] = np.hypot(own_std, self.errors.pooled_bias_std)
        return CapacityPredictions(share, std, found.why_unknown)

    def _by_network(
        self, table: CurveTable, which: Ints, start: Floats, own: Floats
    ) -> tuple[Floats, Floats]:
        """A piece's windows overlap and err alike, so together they are no surer than each."""
        share, weight = np.empty(len(which)), np.ones(len(which))
        for first in range(0, len(which), _AT_ONCE):
            rows = slice(first, first + _AT_ONCE)
            if self.method == "cnn":
                x = features.images(table.cut(which[rows], start[rows], own[rows], features.IMAGE_BINS))
                share[rows] = self._session.run(None, {"windows": x})[0]
            else:
                windows = table.cut(which[rows], start[rows], own[rows], features.BINS)
                x = features.curve_features(windows, self.arrays["levels_v"])
                share[rows], std = self._session.run(None, {"windows": x})
                weight[rows] = std**-2.0
        count, total, weighted = (
            np.bincount(which, values, len(table.share)) for values in (None, weight, weight * share)
        )
        total = np.where(count > 0, total, np.nan)
        return weighted / total, np.sqrt(count / total)

    @cached_property
    def _session(self) -> Any:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        return onnxruntime.InferenceSession(self.onnx, options, providers=["CPUExecutionProvider"])

    def __reduce__(self) -> tuple[Any, ...]:
        return CapacityModel.from_bytes, (self.to_bytes(),)

    def to_bytes(self) -> bytes:
        """A zip archive of JSON, safetensors and ONNX."""
        names = ("method", "rated_ah", "window_share", "facts")
        header = {"version": FORMAT_VERSION, "errors": vars(self.errors)} | {
            name: getattr(self, name) for name in names
        }
        parts = {
            "model.json": json.dumps(header, allow_nan=False).encode(),
            "arrays.safetensors": safetensors.numpy.save(
                {k: np.ascontiguousarray(v) for k, v in self.arrays.items()}
            ),
            "network.onnx": self.onnx,
        }
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            for name, content in parts.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return packed.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "CapacityModel":
        """Raises ValueError for anything but a model that runs."""
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(part.file_size for part in archive.infolist()) > _LARGEST_BYTES:
                    raise ValueError("it unpacks far too large")
                header = json.loads(archive.read("model.json"))
                if (version := header.pop("version")) != FORMAT_VERSION:
                    raise ValueError(f"its version is {version}, and this release reads {FORMAT_VERSION}")
                arrays = safetensors.numpy.load(archive.read("arrays.safetensors"))
                errors = ValidationErrors(**header.pop("errors"))
                model = cls(arrays=arrays, errors=errors, onnx=archive.read("network.onnx"), **header)
            sizes = (model.rated_ah, model.window_share, 1 - model.window_share)
            if model.method not in METHODS or not all(0 < size < math.inf for size in sizes):
                raise ValueError("its method or its figures are none that we write")
            model.typical_reading()
        # zipfile, safetensors and onnxruntime each have their own errors, with no common base.
        except Exception as error:
            raise ValueError(str(error).split("\n")[0][:200]) from error
        return model

    def typical_reading(self) -> float:
        """Of a straight charge through the first training window's traits; 0 if it is declined."""
        low_v, _, high_v, log_c_rate, heat_c, _ = self.arrays["traits"][0]
        along = np.linspace(-0.5, 1.5, round(self.window_share * 500))
        piece = PartialChargeCurve(
            np.exp(log_c_rate) + 0 * along, low_v + (high_v - low_v) * along, heat_c + 0 * along
        )
        if self.method == "lssvm":
            return float(np.nan_to_num(self.read([piece]).share[0]))
        table = CurveTable([piece])
        return float(self._by_network(table, np.zeros(1, np.int64), np.zeros(1), table.share)[0][0])
