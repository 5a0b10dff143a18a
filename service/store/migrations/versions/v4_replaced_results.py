"""Store format 4: a result can be replaced or withdrawn, and may have a warning."""

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"


def upgrade() -> None:
    for column in (
        sa.Column("closed", sa.Boolean, nullable=False, server_default="0"),
        sa.Column("replaced", sa.Text, nullable=False, server_default="[]"),
        sa.Column("warning", sa.Text),
    ):
        op.add_column("experiments", column)
    op.create_table(
        "last_revisions",
        sa.Column("calibration_id", sa.Text, primary_key=True),
        sa.Column("revision", sa.Integer, nullable=False),
    )
    # Earlier formats do not say which results were fitted. Taking all for that only costs a refit.
    op.execute("UPDATE experiments SET closed = result IS NOT NULL")
