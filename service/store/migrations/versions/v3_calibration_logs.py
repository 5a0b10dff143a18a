"""Store format 3: a calibration's state holds its log, and its key is found in its settings.

A state of format 2 is converted when it is opened. An older release would misread a new state and
miss a new key, so it must refuse the store.
"""

from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.execute("UPDATE calibrations SET key = NULL")
