"""The tables. A change here needs a migration in `migrations/versions`."""

from sqlalchemy import (
    Boolean,
    Column,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData()

# Documents live apart from what listings read, so that a listing never pages through samples.
results = Table(
    "results",
    metadata,
    Column("id", Text, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("created", Text, nullable=False),
    Column("as_asked", Boolean, nullable=False),
    Column("trap", Text, nullable=False),
    Column("hot_ion", Text, nullable=False),
    Column("coolant_ion", Text, nullable=False),
    Column("method", Text, nullable=False),
    Column("dac", Text, nullable=False),
    Column("summary", Text, nullable=False),
    Column("note", Text, nullable=False),
    Index("results_by_date", "kind", "created"),
)


def _of_result(name: str, primary_key: bool = True) -> Column[str]:
    key = ForeignKey("results.id", ondelete="CASCADE")
    return Column(name, Text, key, primary_key=primary_key, nullable=False)


documents = Table(
    "documents",
    metadata,
    _of_result("id"),
    Column("sha256", Text, nullable=False),
    Column("body", LargeBinary, nullable=False),
)

labels = Table("labels", metadata, _of_result("id"), Column("label", Text, primary_key=True))

# A job's ID, where its result was stored under the ID that it shares with an equal request.
aliases = Table(
    "aliases", metadata, Column("id", Text, primary_key=True), _of_result("result_id", False)
)

# A job is pending until it has an error; success removes it.
jobs = Table(
    "jobs",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("kind", Text, nullable=False),
    Column("shared_id", Text, nullable=False),
    Column("request", Text, nullable=False),
    Column("trap_id", Text),
    Column("priority", Integer, nullable=False),
    Column("error", Text),
    Column("failed_in", Text),  # the release
)

traps = Table(
    "traps",
    metadata,
    Column("id", Text, primary_key=True),
    Column("document", Text, nullable=False),
    Column("basis_sha256", Text, nullable=False),
)

trap_names = Table(
    "trap_names",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("name", Text, nullable=False),
    Column("trap_id", Text, ForeignKey("traps.id", ondelete="CASCADE"), nullable=False),
)

sweeps = Table(
    "sweeps",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created", Text, nullable=False),
    Column("request", Text, nullable=False),
    Column("points", Text, nullable=False),
)

# `state` is what `Calibration.to_bytes` gives, and `outcome` what its last round came to.
calibrations = Table(
    "calibrations",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created", Text, nullable=False),
    Column("trap", Text, nullable=False),
    Column("settings", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("outcome", Text, nullable=False),
    Column("key", Text, unique=True),  # null since format 3: the key is looked up in `settings`
    Column("state", LargeBinary),
)

experiments = Table(
    "experiments",
    metadata,
    Column("number", Integer, primary_key=True),
    Column(
        "calibration_id", Text, ForeignKey("calibrations.id", ondelete="CASCADE"), nullable=False
    ),
    Column("id", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("result", Text),
    Column("received", Text),
    # It is no longer asked for: a round has been computed since, with its result or without.
    Column("closed", Boolean, nullable=False, server_default="0"),
    Column("replaced", Text, nullable=False, server_default="[]"),
    Column("warning", Text),
    UniqueConstraint("calibration_id", "id"),
)

# The waveforms of a deleted calibration stay cached under the count of its replaced results.
last_revisions = Table(
    "last_revisions",
    metadata,
    Column("calibration_id", Text, primary_key=True),
    Column("revision", Integer, nullable=False),
)
