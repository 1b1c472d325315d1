"""The repository of rollouts."""

from dataclasses import dataclass
from typing import TypedDict, Unpack

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_id
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import rollouts


@dataclass(frozen=True)
class RolloutRow:
    id: int
    pack_type: str
    fleet_group: str | None
    """The group that the rollout is limited to, if any."""
    bundle_id: int
    state: str
    stage: int
    """Counts from 0."""
    plan: dict[str, float]
    """The `share` of the vehicles in the middle stage, and the `hours` for which each stage is watched."""
    before: dict[str, int | None]
    """For each vehicle that has been given the bundle, the id of the bundle that it had before."""
    message: str
    created_us: int


class RolloutChanges(TypedDict, total=False):
    state: str
    stage: int
    before: dict[str, int | None]
    message: str


class RolloutRepository(Repository):
    def all(self) -> list[RolloutRow]:
        """Return the rollouts, newest first."""
        query = sa.select(rollouts).order_by(rollouts.c.id.desc())
        return [RolloutRow(**row._asdict()) for row in self._rows(query)]

    def find(self, rollout_id: int) -> RolloutRow | None:
        if not is_possible_id(rollout_id):
            return None
        row = self._first_row(sa.select(rollouts).where(rollouts.c.id == rollout_id))
        return None if row is None else RolloutRow(**row._asdict())

    def add(
        self,
        *,
        pack_type: str,
        fleet_group: str | None,
        bundle_id: int,
        state: str,
        plan: dict[str, float],
        created_us: int,
    ) -> RolloutRow:
        """Add a rollout that is at its first stage and has reached no vehicle."""
        statement = sa.insert(rollouts).values(
            pack_type=pack_type,
            fleet_group=fleet_group,
            bundle_id=bundle_id,
            state=state,
            stage=0,
            plan=plan,
            before={},
            message="",
            created_us=created_us,
        )
        return RolloutRow(**self._write_returning(statement.returning(rollouts))._asdict())

    def update(self, rollout_id: int, **changes: Unpack[RolloutChanges]) -> RolloutRow:
        """Change a rollout, and return it as it then is."""
        statement = sa.update(rollouts).where(rollouts.c.id == rollout_id).values(**changes)
        return RolloutRow(**self._write_returning(statement.returning(rollouts))._asdict())
