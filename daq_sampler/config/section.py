"""The base of every config section."""

from typing import Annotated, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


def _of_physical_size(value: float) -> float:
    # Within these sizes, no product or square overflows further on.
    if value and not 1e-18 <= abs(value) <= 1e18:
        raise ValueError(f"{value:g} is not of a size between 1e-18 and 1e18. Check the unit.")
    return value


Number: TypeAlias = Annotated[float, AfterValidator(_of_physical_size)]
Positive: TypeAlias = Annotated[float, Field(gt=0), AfterValidator(_of_physical_size)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0), AfterValidator(_of_physical_size)]
Seed: TypeAlias = Annotated[int, Field(ge=0)]


class Section(BaseModel):
    """A table of the config. Unknown keys, wrong types, inf and nan are refused.

    Strict: arrays are lists, not tuples. A validator that raises ValueError("key: why. Way out.") has the
    section's name put before it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)
