"""Request fields that derive from the table of error kinds."""

from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, Field, create_model

from electrodes import ERROR_KINDS, ErrorKind
from service.schemas.common import ONE_ZERO, Name

M = TypeVar("M", bound=BaseModel)

LARGEST_FRACTION = 0.9  # at -1, a gain or a corner would be zero


def sizes_of(names: Iterable[str], model: str, base: type[M]) -> type[M]:
    """`base`, with a field for the actual size of each of these kinds."""
    return create_model(model, __base__=base, **{n: _size(ERROR_KINDS[n]) for n in names})


def spreads_of(names: Iterable[str], model: str, base: type[M]) -> type[M]:
    """`base`, with a field for the bound or the rms of each of these kinds."""
    return create_model(model, __base__=base, **{n: _spread(ERROR_KINDS[n]) for n in names})


def _size(kind: ErrorKind) -> Any:
    most = 1000 * kind.largest if kind.unit in ("V", "V/m") else 2 * kind.largest
    most = most if kind.unit else LARGEST_FRACTION
    if kind.parts:
        return _number(0, most), Field(0.0, description=f"{_of(kind)}: the rms, drawn with `seed`.")
    if kind.per_channel:
        how = "by the name of an electrode on the channel"
        return dict[Name, _number(-most, most)], Field({}, description=f"{_of(kind)}, {how}.")  # type: ignore[misc]
    return _number(-most, most), Field(0.0, description=f"{_of(kind)}.")


def _spread(kind: ErrorKind) -> Any:
    how = "anywhere within plus or minus this" if kind.bounded else "normal with this rms"
    return _number(0, kind.largest / 2), Field(0.0, description=f"{_of(kind)}: {how}.")


def _number(low: float, high: float) -> Any:
    return Annotated[float, Field(strict=True, allow_inf_nan=False, ge=low, le=high), ONE_ZERO]


def _of(kind: ErrorKind) -> str:
    unit = f"in {kind.unit}" if kind.unit else "as a fraction"
    return f"The error in {kind.description}, {unit}"
