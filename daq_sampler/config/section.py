"""The base of every config section."""

from typing import Annotated, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

Positive: TypeAlias = Annotated[float, Field(gt=0)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]
Seed: TypeAlias = Annotated[int, Field(ge=0)]


class Section(BaseModel):
    """A table of the config. Unknown keys, wrong types, inf and nan are refused.

    Strict: arrays are lists, not tuples. A validator that raises ValueError("key: why. Way out.") has the
    section's name put before it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)
