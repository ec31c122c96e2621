"""The strict base of every setting, request and message."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Strict(BaseModel):
    """Immutable, and refuses unknown keys, wrong types, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


#: Channel ids are text, but nobody quotes `12` in a settings file.
ChannelId = Annotated[str, BeforeValidator(_as_text), Field(min_length=1, max_length=200)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]


class ProtocolError(Exception):
    """The experiment cannot go on; the message tells the operator why."""
