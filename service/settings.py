"""How the service runs. Each setting is a flag of `dxwave serve` and a DXWAVE_* variable."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs


def default_data_dir() -> Path:
    given = os.environ.get("DXWAVE_DATA_DIR")
    return Path(given) if given else platformdirs.user_data_path("dxwave", appauthor=False)


@dataclass(frozen=True)
class Settings:
    """`workers` is the number of jobs at a time; with a Dask `scheduler`, the cluster decides.

    `allowed_hosts` are names, beside localhost and IP addresses, under which a browser may change
    things when there is no `api_key`. An idle worker stays for `keep_warm_s`, and then frees its
    memory.
    """

    data_dir: Path = field(default_factory=default_data_dir)
    workers: int = 2
    max_queue: int = 100
    job_timeout_s: float = 600.0
    api_key: str | None = field(default=None, repr=False)
    allowed_hosts: tuple[str, ...] = ()
    scheduler: str | None = None
    keep_warm_s: float = 60.0
