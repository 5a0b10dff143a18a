"""Building blocks of the request schemas."""

from collections.abc import Iterator
from typing import Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidatorFunctionWrapHandler
from pydantic import ValidationError as PydanticError
from pydantic.functional_validators import AfterValidator, WrapValidator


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
