"""The `dxwave` command."""

import gc
import sys
from collections.abc import Sequence

REFUSED, FAILED, INTERRUPTED = 1, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    gc.set_threshold(50_000)  # the default spends a fifth of the start-up on collections
    words = sys.argv[1:] if arguments is None else list(arguments)
    if words[:1] != ["serve"]:
        return _run(words)
    from service.jobs.worker import started_early

    with started_early():
        return _run(words)


def _run(arguments: Sequence[str]) -> int:
    # Every worker process imports this module again, and needs none of these.
    from service.cli.arguments import parser
    from service.client import DxwaveError
    from service.problems import ProblemError

    options = parser().parse_args(arguments)
    try:
        options.run(options)
    except (DxwaveError, ProblemError) as error:
        status = error.status if isinstance(error, DxwaveError) else error.problem.status
        print(f"dxwave: {error}", file=sys.stderr)
        return REFUSED if status and status < 500 and status != 429 else FAILED
    except OSError as error:
        print(f"dxwave: {error}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
