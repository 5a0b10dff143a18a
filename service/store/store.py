"""The store's parts, opened together."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dxcore import ion
from service.problems import ProblemError, invalid, within
from service.request import canonical, translation
from service.request.brief import brief
from service.request.canonical import Order
from service.request.translation import refusals
from service.schemas.calibration import CalibrationRequest, Outcome
from service.schemas.request import WaveformRequest
from service.store.calibrations import Calibrations
from service.store.database import Database
from service.store.journal import Journal
from service.store.results import Results, Selection
from service.store.traps import StoredTraps
from service.work.documents import electrodes_of


class Store:
    def __init__(self, data_dir: Path) -> None:
        self._database = Database(data_dir)
        self.results = Results(self._database)
        self.journal = Journal(self._database)
        self.calibrations = Calibrations(self._database)
        self.traps = StoredTraps(self._database, data_dir)

    def order(self, request: WaveformRequest) -> Order:
        """Check a request against the trap that its name means now."""
        trap = self.traps.named_in_request(request.trap)
        order = canonical.waveform_order(
            request, trap.document.id, trap.document.sha256, trap.basis
        )
        if request.calibration and self.results.answering(order) is None:
            self._check_same_trap(request.calibration, "calibration", trap.document.id)
        return order

    def begin_calibration(self, body: CalibrationRequest) -> tuple[str, bool]:
        """Make every check that takes no time, and write it down: its ID, and whether it is new."""
        if body.request.calibration:
            raise ProblemError(invalid(("request.calibration", "name it as `start_from`.")))
        with within("request"):
            request = WaveformRequest.model_validate_json(self.order(body.request).request)
        settings = body.model_copy(update={"request": request})
        with refusals(prefix=""):
            translation.calibration_options(settings)
        if body.start_from:
            self._check_same_trap(body.start_from, "start_from", request.trap)
            earlier = self.calibrations.finished(body.start_from, "start_from").settings
            if earlier.simulated is not None and body.simulated is None:
                message = "that was a rehearsal on a simulated lab, which says nothing of yours."
                raise ProblemError(invalid(("start_from", message)))
        rig = translation.rig(request, self.traps.named_in_request(request.trap).basis, fit=False)
        outcome = Outcome(electrodes=electrodes_of(rig.hardware), asked=brief(request, rig.basis))
        return self.calibrations.create(settings, outcome)

    def _check_same_trap(self, calibration: str, field: str, trap_id: str) -> None:
        if (own := self.calibrations.finished(calibration, field).settings.request.trap) != trap_id:
            raise ProblemError(invalid((field, f"it measured the trap {own}, not {trap_id}.")))

    def selection(
        self,
        label: Sequence[str] = (),
        trap: str | None = None,
        species: str | None = None,
        **others: Any,
    ) -> Selection:
        """A listing's filters, with names in any spelling. A trap's name means all its uploads."""
        if species:
            with refusals():
                is_mass = species.replace(".", "", 1).isdecimal()
                species = str(
                    canonical.species(ion(float(species) if is_mass else species, "species"))
                )
        ids = [document.id for document in self.traps.documents(trap)] if trap else None
        return Selection(label, ids, species, **others)

    def close(self) -> None:
        self._database.close()
