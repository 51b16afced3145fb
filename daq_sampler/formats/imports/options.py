"""What a user may say about a data file, where the file does not say it itself."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """How to read a data file. Each option is needed only where the file leaves the matter open."""

    time_column: str | int | None = None
    input_column: str | int | None = None
    output_columns: Sequence[str | int] | None = None
    time_unit: str | None = None
    sample_rate_hz: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
