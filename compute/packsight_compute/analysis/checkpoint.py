"""Define what a vehicle's checkpoint holds, and the key under which it stays valid.

A checkpoint is only a cache. An analysis that resumes from one gives the same results as a full analysis.
"""

from dataclasses import dataclass

from packsight_compute.analysis.accumulators.balancing import BalancingState
from packsight_compute.analysis.accumulators.capacity import CapacityState
from packsight_compute.analysis.accumulators.cells import CellVoltageState
from packsight_compute.analysis.accumulators.degradation import DegradationState
from packsight_compute.analysis.accumulators.episodes import EpisodeState
from packsight_compute.analysis.accumulators.habits import HabitState
from packsight_compute.analysis.accumulators.probes import ProbeState
from packsight_compute.analysis.accumulators.soc_errors import SocErrorState
from packsight_compute.analysis.accumulators.wear import WearState
from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.pack_type_models import PackTypeModels
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.results.freshness import MODEL_VERSION, digest
from packsight_models.pack.tracking import CellTrackerState
from packsight_models.preprocessing.layout import Layout

STATE_VERSION = 4
"""Raise this when a field of `PipelineState` changes, at any depth, in its name, type or meaning.

Checkpoints of other versions are then passed over.
"""


@dataclass(frozen=True)
class PipelineState:
    """Everything that a vehicle's analysis carries from one block to the next."""

    episodes: EpisodeState
    capacity: CapacityState
    degradation: DegradationState
    bms_soc_errors: SocErrorState
    onboard_soc_errors: SocErrorState
    balancing: BalancingState
    cell_voltages: CellVoltageState
    cell_tracker: CellTrackerState
    wear: WearState
    habits: HabitState
    probes: ProbeState


def checkpoint_key(
    layout: Layout, history: VehicleHistory, models: PackTypeModels, settings: PackSettings
) -> str:
    """Digest all that a checkpoint depends on, apart from the rows.

    The store itself drops a checkpoint when a row that it covers changes.
    """
    return digest(
        STATE_VERSION, MODEL_VERSION, models.version_ids, settings.per_vehicle, layout, history.signal_widths
    )
