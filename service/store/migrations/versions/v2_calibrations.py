"""Store format 2: calibrations and their experiments."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    texts = ("created", "trap", "settings", "status", "outcome")
    op.create_table(
        "calibrations",
        sa.Column("id", sa.Text, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in texts),
        sa.Column("key", sa.Text, unique=True),
        sa.Column("state", sa.LargeBinary),
    )
    owner = sa.ForeignKey("calibrations.id", ondelete="CASCADE")
    op.create_table(
        "experiments",
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("calibration_id", sa.Text, owner, nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("id", "kind", "body")),
        *(sa.Column(name, sa.Text) for name in ("result", "received")),
        sa.UniqueConstraint("calibration_id", "id"),
    )
