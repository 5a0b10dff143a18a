"""The command line's grammar."""

import argparse
import os
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

from electrodes import OPTIONAL_MEASUREMENTS
from service import plots
from service.cli import commands
from service.cli.calibrate import calibrate
from service.cli.serve import serve
from service.exports import FORMATS
from service.settings import Settings, default_data_dir
from service.version import VERSION

_EPILOG = """exit codes:
  0  done
  1  refused: the request cannot work, or there is no such waveform
  2  wrong arguments
  3  failed: no service, a file or disk error, or a crash; trying again may help"""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="dxwave",
        description="DAC codes that cool a trapped ion by exchange with a cold one.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"dxwave {VERSION}")
    group = top.add_subparsers(required=True, metavar="COMMAND")
    _serve(_command(group, "serve", serve, "run the HTTP service"))

    design = _on_store(group, "design", commands.design, "design a waveform")
    design.add_argument(
        "request",
        nargs="?",
        help="a JSON, TOML or YAML file, or - for standard input (default: an empty request)",
    )
    _repeatable(
        design,
        "--step-response",
        "an oscilloscope's trace, as the filter of all lines or of one",
        default=[],
        metavar="[ELECTRODE=]FILE",
    )
    design.add_argument("--column", type=int, help="the trace to use in such a file, from 1")
    _export_options(design)
    _repeatable(design, "--label", "a label to add", default=[])
    design.add_argument("--note", help="a note to keep with it")

    _calibrate(
        _on_store(
            group, "calibrate", calibrate, "calibrate a waveform from measurements on the ions"
        )
    )

    get = _on_store(group, "get", commands.get, "fetch a stored waveform")
    _id(get)
    _export_options(get)

    listing = _on_store(
        group, "list", commands.list_waveforms, "list the stored waveforms, the newest first"
    )
    _repeatable(listing, "--label", "only with this label", default=[])
    listing.add_argument("--trap", help="only on this trap")
    listing.add_argument("--species", help="only with this ion, such as 40Ca+")
    listing.add_argument("--method", help="only by this method")
    listing.add_argument("--dac", help="only for this preset")
    listing.add_argument("--text", help="only with this in a label or the note")
    for bound, words in (("since", "on or after"), ("until", "before")):
        listing.add_argument(
            f"--{bound}",
            type=datetime.fromisoformat,
            metavar="DATE",
            help=f"only those created {words} this date in UTC, such as 2030-01-31",
        )
    listing.add_argument("--json", action="store_true", help="print JSON in place of a table")

    plot = _on_store(group, "plot", commands.plot, "plot a stored waveform")
    _id(plot)
    _output(plot, "a .png or .svg file", required=True)
    plot.add_argument(
        "--kind", choices=get_args(plots.Kind), default="all", help="one panel (default: all)"
    )

    _simulate(
        _on_store(group, "simulate", commands.simulate, "simulate a waveform with given errors")
    )
    _sweep(_on_store(group, "sweep", commands.sweep, "design a waveform at each point of a grid"))

    trap = group.add_parser("trap", help="import, list and draw traps").add_subparsers(
        required=True, metavar="COMMAND"
    )
    _trap_import(_on_store(trap, "import", commands.import_trap, "import an electrode basis"))
    _on_store(trap, "list", commands.list_traps, "list the traps")
    picture = _on_store(trap, "picture", commands.picture, "draw a chip with its electrodes' names")
    picture.add_argument("trap", help="a GDSII file or a layout, or an imported trap's name")
    _output(picture, "a .png or .svg file", required=True)
    _file_options(picture)

    backup = _command(group, "backup", commands.backup, "copy the store, also while it is in use")
    backup.add_argument(
        "target", type=Path, help="a new folder, which can then be served with --data-dir"
    )
    _data_dir(backup)

    again = _command(
        group, "reproduce", commands.reproduce, "recompute the paper's figures and numbers"
    )
    _output(again, "a folder for the plots (default: %(default)s)", default=Path("reproduction"))
    return top


def _command(
    group: Any, name: str, run: Callable[[argparse.Namespace], None], help: str
) -> argparse.ArgumentParser:
    command = group.add_parser(name, help=help, description=f"{help[0].upper()}{help[1:]}.")
    command.set_defaults(run=run)
    return command


def _on_store(
    group: Any, name: str, run: Callable[[argparse.Namespace], None], help: str
) -> argparse.ArgumentParser:
    """A command that works on a service, or without one on the local store."""
    command = _command(group, name, run, help)
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--url", help="a running service [DXWAVE_URL]; without one, the work is done locally"
    )
    _data_dir(where)
    return command


def _repeatable(command: argparse.ArgumentParser, flag: str, help: str, **more: Any) -> None:
    command.add_argument(flag, action="append", help=f"{help}; may be repeated", **more)


def _output(command: argparse.ArgumentParser, help: str, **more: Any) -> None:
    command.add_argument("-o", "--output", type=Path, help=help, **more)


def _data_dir(command: Any) -> None:
    folder = str(default_data_dir()).replace("%", "%%")
    command.add_argument(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help=f"the store [DXWAVE_DATA_DIR] (default: {folder})",
    )


def _export_options(command: argparse.ArgumentParser) -> None:
    _output(command, "a file, whose suffix picks the format (default: standard output)")
    command.add_argument("--format", choices=FORMATS, help="overrides the suffix (default: json)")
    _log2_width(command)
    command.add_argument(
        "--dma-event-ns",
        type=_within(float, 1, 1e4),
        metavar="NS",
        help="for ARTIQ: what one DMA event costs, in place of the request's",
    )
    command.add_argument(
        "--event-spreading",
        action=argparse.BooleanOptionalAction,
        help="for ARTIQ: whether the crate has sed_spread_enable=1, in place of the request's",
    )
    command.add_argument(
        "--no-comments",
        dest="comments",
        action="store_false",
        help="for csv: leave out the comment lines at the top",
    )


def _log2_width(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--log2-width",
        type=int,
        choices=range(6),
        default=0,
        help="for fastino: the gateware's log2_width",
    )


def _id(command: argparse.ArgumentParser) -> None:
    command.add_argument("id", help="a waveform's ID, or as much of its beginning as is unique")


def _simulate(command: argparse.ArgumentParser) -> None:
    _id(command)
    command.add_argument("errors", nargs="?", help="a JSON, TOML or YAML file with the errors")
    _repeatable(
        command,
        "--set",
        "an error, such as stray_field_v_per_m=0.2 or channel_gain_errors.Q17=1e-4",
        default=[],
        metavar="FIELD=VALUE",
    )
    _output(command, "a file for the result, as JSON (default: standard output)")


def _sweep(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "request", nargs="?", help="a request as for `design`, or a file with `base` and `axes`"
    )
    _repeatable(
        command,
        "--axis",
        "a field to vary, as in dac.period_ns=100,200 or stray_field_v_per_m=-1:1:5",
        default=[],
        metavar="FIELD=VALUES",
    )
    _output(command, "a .csv, .json or .zip file")
    command.add_argument(
        "--waveform-format",
        choices=FORMATS,
        default="json",
        help="the waveforms' format in a zip (default: json)",
    )
    _log2_width(command)
    command.add_argument("--plot", type=Path, metavar="FILE", help="a .png or .svg file")
    command.add_argument(
        "--quantity",
        choices=get_args(plots.Quantity),
        default="expected_hot_quanta",
        metavar="NAME",
        help="what to plot: %(choices)s (default: %(default)s)",
    )


def _within(kind: Callable[[str], Any], low: float, high: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not low <= kind(text) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low:g} to {high:g}")
        return kind(text)

    return number


def _serve(command: argparse.ArgumentParser) -> None:
    _data_dir(command)
    for flag, kind, default, help in (
        ("host", str, "127.0.0.1", "the address to listen on"),
        ("port", _within(int, 0, 65535), 8000, "the port"),
        ("workers", _within(int, 1, 256), Settings.workers, "how many jobs run at a time"),
        ("max-queue", _within(int, 1, 1e5), Settings.max_queue, "how many jobs may wait"),
        (
            "job-timeout",
            _within(float, 0.1, 1e6),
            Settings.job_timeout_s,
            "seconds that a job may run",
        ),
        (
            "keep-warm",
            _within(float, 1, 1e9),
            Settings.keep_warm_s,
            "seconds that an idle worker stays, before it frees its memory",
        ),
        (
            "allowed-hosts",
            str,
            "",
            "host names, separated by commas, under which the page may be used",
        ),
        ("scheduler", str, "", "the address of a Dask scheduler to run the jobs on"),
        ("log-level", _log_level, "info", "debug, info, warning or error"),
    ):
        variable = f"DXWAVE_{flag.upper().replace('-', '_')}"
        shown = f" (default: {default})" if default else ""
        command.add_argument(
            f"--{flag}",
            type=kind,
            default=os.environ.get(variable) or str(default),
            help=f"{help} [{variable}]{shown}",
        )
    command.epilog = (
        "DXWAVE_API_KEY turns on a bearer key. It has no flag, since other users can read flags."
    )


def _log_level(text: str) -> str:
    if text.lower() not in ("debug", "info", "warning", "error"):
        raise argparse.ArgumentTypeError(f"{text!r} is none of debug, info, warning, error")
    return text.upper()


def _calibrate(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "folder", type=Path, help="a folder for experiments and results; run again to continue"
    )
    command.add_argument(
        "--request", help="a request file as for `design` (default: an empty request)"
    )
    command.add_argument(
        "--settings", metavar="FILE", help="a file with settings, such as `priors` or `laser`"
    )
    command.add_argument(
        "--max-measurements",
        type=int,
        help="the maximum number of measurements with ions (default: 150)",
    )
    command.add_argument("--start-from", metavar="ID", help="an earlier calibration of this lab")
    command.add_argument(
        "--sheet",
        choices=("xlsx", "csv"),
        help="the spreadsheets' format (default: as before, or xlsx)",
    )
    command.add_argument(
        "--column", type=int, help="the trace to use in an oscilloscope's file, from 1"
    )
    _repeatable(
        command, "--withdraw", "an experiment whose result is to be withdrawn", metavar="ID"
    )
    _repeatable(command, "--without", "what the lab cannot measure", choices=OPTIONAL_MEASUREMENTS)
    command.add_argument(
        "--simulated",
        type=_within(int, 0, 2**31),
        nargs="?",
        const=0,
        metavar="SEED",
        help="do a dry run of the whole loop on a simulated lab",
    )


def _trap_import(command: argparse.ArgumentParser) -> None:
    command.add_argument("name", help="the name by which requests will refer to it")
    command.add_argument(
        "files", nargs="+", type=Path, help="basis files, a folder of them, or a zip"
    )
    command.add_argument("--axial-axis", help="the files' axis along the trap: x, y or z")
    command.add_argument(
        "--centre-um", type=float, help="where along the axis the ions are to meet"
    )
    _repeatable(command, "--rf-electrode", "the rf electrode's name, if that is not RF")
    _file_options(command)


def _file_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--length-unit", help="the files' unit if they name none, such as 40um")
    _repeatable(command, "--layer", "a GDSII layer to use", dest="layers")
    command.add_argument("--cell", help="the GDSII cell to use, if there are several")
    command.add_argument("--options", default="{}", help="any other import options, as JSON")
