"""The store's parts, opened together."""

from datetime import datetime
from pathlib import Path

from dxcore import ion
from service.request import canonical
from service.request.canonical import Order
from service.request.translation import refusals
from service.schemas.request import WaveformRequest
from service.store.database import Database
from service.store.journal import Journal
from service.store.results import Results, Selection
from service.store.traps import StoredTraps


class Store:
    def __init__(self, data_dir: Path) -> None:
        self._database = Database(data_dir)
        self.results = Results(self._database)
        self.journal = Journal(self._database)
        self.traps = StoredTraps(self._database, data_dir)

    def order(self, request: WaveformRequest) -> Order:
        """Check a request against the trap that its name means now."""
        trap = self.traps.named_in_request(request.trap)
        return canonical.waveform_order(request, trap.document.id, trap.document.sha256, trap.basis)

    def selection(
        self,
        label: list[str],
        trap: str | None,
        species: str | None,
        since: datetime | None,
        until: datetime | None,
    ) -> Selection:
        """A listing's filters, with names in any spelling. A trap's name means all its uploads."""
        if species:
            with refusals():
                is_mass = species.replace(".", "", 1).isdecimal()
                species = str(
                    canonical.species(ion(float(species) if is_mass else species, "species"))
                )
        ids = [document.id for document in self.traps.documents(trap)] if trap else None
        return Selection(label, ids, species, since, until)

    def close(self) -> None:
        self._database.close()
