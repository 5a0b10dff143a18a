"""Building blocks of the schemas, and the fields that derive from the table of error kinds."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidatorFunctionWrapHandler,
    create_model,
)
from pydantic import ValidationError as PydanticError
from pydantic.functional_validators import AfterValidator, WrapValidator

from electrodes import ERROR_KINDS, ErrorKind

M = TypeVar("M", bound=BaseModel)

LARGEST_FRACTION = 0.9  # at -1, a gain or a cutoff frequency would be zero


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def one_message(message: str) -> WrapValidator:
    """For a union: one plain error, where pydantic would give one for each alternative."""

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except PydanticError:
            raise ValueError(message) from None

    return WrapValidator(check)


ONE_ZERO = AfterValidator(lambda value: value + 0.0)  # -0.0 and 0.0 are the same request

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e12, le=1e12), ONE_ZERO]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=1e12)]
Whole = Annotated[int, Field(strict=True, ge=-(2**31), le=2**31), BeforeValidator(_whole)]
Name = Annotated[str, Field(min_length=1, max_length=64)]


def _spelled(value: Any) -> Any:
    return str(_whole(value)) if type(_whole(value)) is int else value


# A number stands for its digits: labs number their electrodes, and YAML takes 2 for a number.
Numbered = Annotated[Name, BeforeValidator(_spelled, json_schema_input_type=Name | int)]


class Strict(BaseModel):
    """Refuses unknown fields, so that a misspelt one is never ignored."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class Described(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


def field_paths(annotation: Any, prefix: str = "") -> Iterator[str]:
    """Every dotted field name under a model."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from field_paths(field.annotation, f"{prefix}{name}.")
    for inner in get_args(annotation):
        yield from field_paths(inner, prefix)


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
