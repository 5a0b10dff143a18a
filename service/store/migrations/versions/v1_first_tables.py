"""Store format 1: results, jobs, traps and sweeps."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def _texts(*names: str) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text, nullable=False) for name in names]


def _key(name: str = "id") -> sa.Column[str]:
    return sa.Column(name, sa.Text, primary_key=True)


def _refers(name: str, table: str, primary_key: bool) -> sa.Column[str]:
    key = sa.ForeignKey(f"{table}.id", ondelete="CASCADE")
    return sa.Column(name, sa.Text, key, primary_key=primary_key, nullable=False)


def upgrade() -> None:
    op.create_table(
        "results",
        _key(),
        *_texts("kind", "created"),
        sa.Column("as_asked", sa.Boolean, nullable=False),
        *_texts("trap", "hot_ion", "coolant_ion", "method", "dac", "summary", "note"),
    )
    op.create_index("results_by_date", "results", ["kind", "created"])
    op.create_table(
        "documents",
        _refers("id", "results", True),
        *_texts("sha256"),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_table("labels", _refers("id", "results", True), _key("label"))
    op.create_table("aliases", _key(), _refers("result_id", "results", False))
    op.create_table(
        "jobs",
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        *_texts("kind", "shared_id", "request"),
        sa.Column("trap_id", sa.Text),
        sa.Column("priority", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("failed_in", sa.Text),
    )
    op.create_table("traps", _key(), *_texts("document", "basis_sha256"))
    op.create_table(
        "trap_names",
        sa.Column("number", sa.Integer, primary_key=True),
        *_texts("name"),
        _refers("trap_id", "traps", False),
    )
    op.create_table("sweeps", _key(), *_texts("created", "request", "points"))
