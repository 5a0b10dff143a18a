"""Pickles are recognised only to be refused: opening one runs whatever code it holds."""

import re

from electrodes.importers.contents import BadFileError

_SAVE = (
    'numpy.savez("trap.npz", x_um=x, y_um=y, z_um=z, RF=rf, DC1=dc1, ...), with one array of '
    "floats [x, y, z] for each electrode and no dict, list or object array."
)
# Protocols 2 to 5 have a mark. Protocols 0 and 1 begin with a container or a class.
_PICKLE = re.compile(
    rb"\x80[\x02-\x05]|\(*(\([dl]p\d+\r?\n|[}\]]q[\0\1]|[ci][\w.]+\r?\n\w+\r?\n[pq])"
)
_NPY = re.compile(rb"\x93NUMPY(?P<objects>[^}]*?'descr':[^}]*?'\|O)?", re.S)


def refusal(what: str) -> BadFileError:
    return BadFileError(
        f"{what}, and pickles are never opened, because they can run code. Load it in your own "
        f"Python, and save its arrays with {_SAVE}"
    )


def refuse_python_file(head: bytes) -> None:
    """Raises for a pickle or a single .npy array, with the way to an .npz."""
    array = _NPY.match(head)
    if array and not array["objects"]:
        raise BadFileError(f"it is a single array. Save it beside its coordinates, with {_SAVE}")
    if array or _PICKLE.match(head):
        raise refusal("it holds pickled objects" if array else "it is a pickle")
