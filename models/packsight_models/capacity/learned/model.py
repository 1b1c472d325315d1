"""A trained capacity model: its predictions for partial charges, and its stored form. Neither needs torch."""

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import safetensors.numpy

from packsight_models.capacity.charge_curves import STEP_SHARE, CurveTable, PartialChargeCurve
from packsight_models.capacity.learned import features, training_domain
from packsight_models.capacity.learned.lssvm import Lssvm
from packsight_models.capacity.learned.readable_parts import readable_part
from packsight_models.capacity.learned.training_domain import IN_DOMAIN
from packsight_models.capacity.learned.validation_errors import ValidationErrors
from packsight_models.capacity.learned.windows import WindowPositions, sliding_windows
from packsight_models.capacity.trend import track_cycles
from packsight_models.numerics.arrays import Floats, Ints, Mask

FORMAT_VERSION = 1
METHODS = ("default", "cnn", "lssvm")
ONNX_INPUT = "windows"

_HEADER_FILE = "model.json"
_ARRAYS_FILE = "arrays.safetensors"
_NETWORK_FILE = "network.onnx"
_MAX_UNPACKED_BYTES = 50 * 2**20
"""Guards against a zip bomb. Real models are far smaller."""
_MAX_ERROR_CHARACTERS = 200

_BATCH_WINDOWS = 2048
"""Windows go through the network in batches of this many, to bound memory."""
_MIN_CNN_WINDOW_FILL = 0.9
"""Sampling may leave a curve a little shorter than the window that it was cut to. Chosen by judgement."""
_MIN_TRACKED_SHARE = 0.05
"""Undoing the shrinkage could make a capacity negative, which the tracker cannot take."""
_CUT_AT_PAUSE = (
    "The charge pauses otherwise than those trained on, or its pause is logged too coarsely, "
    "so only its longest unbroken part was tried."
)


@dataclass(frozen=True)
class CapacityPredictions:
    """A model's answer for each of some partial charges.

    Attributes:
        share: The capacity as a fraction of rated capacity, or NaN where the model declines.
        std: Its standard deviation, in the same unit. `read` and `judge` say which errors it covers.
        why_unknown: A sentence that says why the model declined, or None where it did not.
    """

    share: Floats
    std: Floats
    why_unknown: list[str | None]


@dataclass(frozen=True, eq=False)
class CapacityModel:
    """A trained model that estimates a cell's capacity from part of one charge.

    Attributes:
        method: "default", "cnn" or "lssvm".
        rated_ah: The rated capacity in ampere-hours, which every share is a fraction of.
        window_share: The most charge that the model reads at a time, as a fraction of rated capacity.
        arrays: The weights by name, and the `traits` and `pauses` by which it recognises familiar input.
        onnx: The network in ONNX form. It is empty for LS-SVM.
        errors: The errors measured on cells that were held out of training.
        facts: A description of the training, such as `charges`, `groups` and `held_out_rmse`.
    """

    method: str
    rated_ah: float
    window_share: float
    arrays: Mapping[str, Any]
    onnx: bytes = b""
    errors: ValidationErrors = field(default_factory=ValidationErrors)
    facts: dict[str, Any] = field(default_factory=dict)

    def read(self, pieces: Sequence[PartialChargeCurve]) -> CapacityPredictions:
        """Predict the capacity from each partial charge on its own.

        A charge that is too short, or unlike the training data, raises no error: it is declined with a
        reason. If it has a pause that the model cannot read through, only the longest side is read.

        Args:
            pieces: The charges, as curves over the fraction of `rated_ah` taken in.

        Returns:
            A prediction for each. Its `std` is the random error alone, and leaves out `errors.bias_std`,
            which all the charges of one cell share.
        """
        parts = [readable_part(piece, self.arrays) for piece in pieces]
        table = CurveTable(parts)
        windows = sliding_windows(table, self.window_share, self._min_curve_share)
        unfamiliar_trait = self._unfamiliar_traits(table, windows)
        in_domain = unfamiliar_trait == IN_DOMAIN
        is_familiar = _holds_for_most_windows(in_domain, windows, len(pieces))
        reasons = self._reasons_to_decline(table, windows, unfamiliar_trait)

        if self.method == "lssvm":
            svm = Lssvm.from_arrays(self.arrays)
            share = svm.predict_curves(parts)
            raw_std: Floats = np.ones(len(pieces))
            lower_v, upper_v = svm.limits_v
            for index in np.flatnonzero(is_familiar):
                reasons[index] = (
                    f"It does not rise from {lower_v:.3f} V to {upper_v:.3f} V "
                    "in a time like those trained on."
                )
        else:
            share, raw_std = self._predict_curves(table, windows.select(in_domain))

        reasons = [
            reason if part is piece else f"{_CUT_AT_PAUSE} {reason}"
            for reason, piece, part in zip(reasons, pieces, parts, strict=True)
        ]

        accepted = is_familiar & np.isfinite(share) & np.isfinite(raw_std)
        return CapacityPredictions(
            share=np.where(accepted, share, np.nan),
            std=np.where(accepted, raw_std * self.errors.std_scale, np.nan),
            why_unknown=[None if ok else reason for ok, reason in zip(accepted, reasons, strict=True)],
        )

    def judge(
        self, pieces: Sequence[PartialChargeCurve], cycles: Sequence[int] | None = None
    ) -> CapacityPredictions:
        """Predict the capacity as `read` does, with the whole error, and optionally track it over cycles.

        Args:
            pieces: The charges, as curves over the fraction of `rated_ah` taken in.
            cycles: Each charge's cycle number, rising, if all are of one cell. Each prediction is then
                combined
                with the earlier ones.

        Returns:
            A prediction for each charge. Its `std` covers both the random error and the cell's bias.

        Raises:
            IndexError: If there is a prediction to track, and `cycles` is not as long as `pieces`.
        """
        single = self.read(pieces)
        share = single.share.copy()
        std = np.hypot(single.std, self.errors.bias_std)
        accepted = np.isfinite(share)
        if cycles is not None and accepted.any():
            unshrunk_share, unshrunk_std = self.errors.unshrunk(share[accepted], single.std[accepted])
            tracked_share, tracked_std = track_cycles(
                np.array(cycles, float)[accepted],
                np.maximum(unshrunk_share, _MIN_TRACKED_SHARE),
                unshrunk_std,
            )
            share[accepted] = tracked_share
            std[accepted] = np.hypot(tracked_std, self.errors.pooled_bias_std)
        return CapacityPredictions(share, std, single.why_unknown)

    def typical_reading(self) -> float:
        """Run the model on a made-up charge, to check that it runs and gives the same on another machine.

        The charge is a straight line through the voltages of the first training window.

        Returns:
            The capacity as a fraction of rated capacity, or 0 if an LS-SVM declines that charge.
        """
        quarter_v, _, three_quarters_v, log_c_rate, temperature_c, _ = self.arrays["traits"][0]
        point_count = round(self.window_share * (1 / STEP_SHARE))
        # This is 0 a quarter of the way through the window, and 1 at three quarters.
        position = np.linspace(-0.5, 1.5, point_count)
        curve = PartialChargeCurve(
            c_rate=np.full(point_count, np.exp(log_c_rate), float),
            voltage_v=quarter_v + (three_quarters_v - quarter_v) * position,
            temperature_c=np.full(point_count, temperature_c, float),
        )
        if self.method == "lssvm":
            return float(np.nan_to_num(self.read([curve]).share[0]))
        table = CurveTable([curve])
        whole_curve = WindowPositions(np.zeros(1, np.int64), np.zeros(1), table.share)
        share, _ = self._predict_curves(table, whole_curve)
        return float(share[0])

    def to_bytes(self) -> bytes:
        """Pack the model for storage.

        Returns:
            A zip archive of JSON, safetensors and ONNX, which holds no code. `from_bytes` reads it.

        Raises:
            ValueError: If `facts` holds a NaN or an infinity.
        """
        header = {
            "version": FORMAT_VERSION,
            "errors": asdict(self.errors),
            "method": self.method,
            "rated_ah": self.rated_ah,
            "window_share": self.window_share,
            "facts": self.facts,
        }
        arrays = {name: np.ascontiguousarray(values) for name, values in self.arrays.items()}
        files = {
            _HEADER_FILE: json.dumps(header, allow_nan=False).encode(),
            _ARRAYS_FILE: safetensors.numpy.save(arrays),
            _NETWORK_FILE: self.onnx,
        }
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for name, content in files.items():
                # A bare ZipInfo has a fixed date, so one model always gives the same bytes.
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return packed.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "CapacityModel":
        """Unpack a stored model, and check that it runs.

        Args:
            content: What `to_bytes` returned.

        Returns:
            The model.

        Raises:
            ValueError: If the content is damaged, is of another version of the format, or does not run.
        """
        try:
            model = cls._unpack(content)
            is_plausible = 0 < model.rated_ah < math.inf and 0 < model.window_share < 1
            if model.method not in METHODS or not is_plausible:
                raise ValueError("its method or its figures are none that we write")
            model.typical_reading()
        # zipfile, safetensors and onnxruntime each have their own errors, with no common base.
        except Exception as error:
            first_line = str(error).split("\n")[0]
            raise ValueError(first_line[:_MAX_ERROR_CHARACTERS]) from error
        return model

    @classmethod
    def _unpack(cls, content: bytes) -> "CapacityModel":
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks far too large")
            header = json.loads(archive.read(_HEADER_FILE))
            version = header.pop("version")
            if version != FORMAT_VERSION:
                raise ValueError(f"its version is {version}, and this release reads {FORMAT_VERSION}")
            arrays = safetensors.numpy.load(archive.read(_ARRAYS_FILE))
            errors = ValidationErrors(**header.pop("errors"))
            return cls(arrays=arrays, errors=errors, onnx=archive.read(_NETWORK_FILE), **header)

    def __reduce__(self) -> tuple[Any, ...]:
        # A model is sent to other processes in its stored form, since an ONNX session cannot be pickled.
        return CapacityModel.from_bytes, (self.to_bytes(),)

    @property
    def _min_curve_share(self) -> float:
        if self.method == "cnn":
            return self.window_share * _MIN_CNN_WINDOW_FILL
        return features.MIN_WINDOW_SHARE

    def _unfamiliar_traits(self, table: CurveTable, windows: WindowPositions) -> Ints:
        if len(windows.curve_index) == 0:
            return np.empty(0, np.int64)
        traits = training_domain.window_traits(windows.cut_from(table, training_domain.BINS))
        return training_domain.unfamiliar_trait(traits, self.arrays["traits"])

    def _reasons_to_decline(
        self, table: CurveTable, windows: WindowPositions, unfamiliar_trait: Ints
    ) -> list[str]:
        """Return the reason to give for each curve, should it be declined."""
        reasons = [
            f"It takes in {share:.0%} of rated capacity, and the model needs {self._min_curve_share:.0%}."
            for share in table.share
        ]
        outside = unfamiliar_trait != IN_DOMAIN
        for index, trait in zip(windows.curve_index[outside], unfamiliar_trait[outside], strict=True):
            description = training_domain.TRAITS[trait].description
            reasons[index] = f"Its {description} is unlike any that the model was trained on."
        return reasons

    def _predict_curves(self, table: CurveTable, windows: WindowPositions) -> tuple[Floats, Floats]:
        """Average each curve's windows into its capacity share and raw standard deviation, or NaN for none.

        The windows overlap and err alike, so their mean is no surer than each one
        (docs/methods/capacity-models.md, eq. 1).
        """
        share, weight = self._predict_windows(table, windows)
        curve_count = len(table.share)
        window_count = np.bincount(windows.curve_index, minlength=curve_count)
        weighted_sum = np.bincount(windows.curve_index, weight * share, curve_count)
        weight_sum = np.bincount(windows.curve_index, weight, curve_count)
        total_weight = np.where(window_count > 0, weight_sum, np.nan)
        return weighted_sum / total_weight, np.sqrt(window_count / total_weight)

    def _predict_windows(self, table: CurveTable, windows: WindowPositions) -> tuple[Floats, Floats]:
        """Return each window's capacity share, and its weight. The CNN gives no variance to weigh by."""
        count = len(windows.curve_index)
        share = np.empty(count)
        weight = np.ones(count)
        for start in range(0, count, _BATCH_WINDOWS):
            batch = slice(start, start + _BATCH_WINDOWS)
            if self.method == "cnn":
                images = features.images(windows.select(batch).cut_from(table, features.IMAGE_BINS))
                share[batch] = self._session.run(None, {ONNX_INPUT: images})[0]
            else:
                binned = windows.select(batch).cut_from(table, features.BINS)
                inputs = features.curve_features(binned, self.arrays["levels_v"])
                share[batch], std = self._session.run(None, {ONNX_INPUT: inputs})
                weight[batch] = std**-2.0
        return share, weight

    @cached_property
    def _session(self) -> Any:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.log_severity_level = 4  # Fatal messages only: other errors reach us as exceptions.
        return onnxruntime.InferenceSession(self.onnx, options, providers=["CPUExecutionProvider"])


def _holds_for_most_windows(condition: Mask, windows: WindowPositions, curve_count: int) -> Mask:
    """Mark the curves for which a condition holds in more than half of their windows."""
    holding = np.bincount(windows.curve_index[condition], minlength=curve_count)
    total = np.bincount(windows.curve_index, minlength=curve_count)
    return holding > total / 2
