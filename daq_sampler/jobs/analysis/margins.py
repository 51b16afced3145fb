"""A feedback loop's responses and margins, as a result."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from daq_sampler.config.loop import Injection
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.phrases import quantity
from daq_sampler.response.delays import UNKNOWN_DELAY
from daq_sampler.response.estimate import Estimate, has_unknown_delay
from daq_sampler.response.loop import LoopLines, open_loop_of
from daq_sampler.response.table import table_of
from daq_sampler.tables import Block, Printable, Table, asides, warning_block

if TYPE_CHECKING:
    from daq_sampler.modelling.margins import Crossing, Margins


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Loop(Printable):
    """The loop L = C G under negative feedback. A margin that the band does not show is NaN."""

    plant: Estimate
    sensitivity: Estimate
    open_loop: Estimate
    controller: Estimate
    """With series injection it has no lines, and the `plant` is y / u as measured, which is -L."""
    crossover_hz: float
    """Where |L| is 1. Of several such crossings, and of several at -180 degrees, these are the least margins."""
    crossover_std_hz: float
    phase_margin_deg: float
    phase_margin_std_deg: float
    phase_crossover_hz: float
    phase_crossover_std_hz: float
    gain_margin_db: float
    """Negative where it is a fall of the gain that makes the loop unstable."""
    gain_margin_std_db: float
    modulus_margin: float
    """The least distance from L to -1."""
    modulus_margin_std: float
    modulus_margin_hz: float
    gain_crossings: "tuple[Crossing, ...]"
    phase_crossings: "tuple[Crossing, ...]"
    warnings: tuple[DaqWarning, ...]

    def to_json(self) -> dict[str, Any]:
        """What `loop --json` prints, with None for what is unknown."""
        numbers = {
            name: value if math.isfinite(value) else None
            for name, value in vars(self).items()
            if isinstance(value, float)
        }
        lines = {name: value.to_json()["frf"] for name, value in vars(self).items() if isinstance(value, Estimate)}
        lists = {
            name: [asdict(each) for each in value] for name, value in vars(self).items() if isinstance(value, tuple)
        }
        return numbers | lists | lines

    def _blocks(self) -> list[Block]:
        return [*margin_tables(self), warning_block(self.warnings)]

    def _details(self) -> list[Block]:
        table = table_of(self.open_loop, 0)
        headings = [heading.replace("|G|", "|L|") for heading in table.headings]
        return [replace(table, title="The open loop L", headings=headings, is_detail=True), asides(self.plant.notes)]


def margin_tables(loop: Loop) -> list[Block]:
    rows = []
    for name, unit, crossings in (("Phase", "deg", loop.gain_crossings), ("Gain", "dB", loop.phase_crossings)):
        rows += [
            (f"{name} margin", quantity(c.margin, c.margin_std, unit), f"at {quantity(c.f_hz, c.f_std_hz, 'Hz')}")
            for c in crossings
        ] or [(f"{name} margin", "unknown", "no crossing is seen in the band")]
    if math.isfinite(loop.modulus_margin):
        at, peak_db = quantity(loop.modulus_margin_hz, unit="Hz"), -20 * math.log10(loop.modulus_margin)
        peak = f"at {at}, so |S| peaks at {peak_db:.3g} dB"
        rows.append(("Modulus margin", quantity(loop.modulus_margin, loop.modulus_margin_std), peak))
    return [Table(f"{_title(loop.plant.channels[0].name)}, with one standard error", (), rows, 3)]


def tables_of_loops(loops: Mapping[str, Loop | str]) -> tuple[Block, ...]:
    """`loops` has the loop through each input, or why there is none."""
    return tuple(
        block
        for name, loop in loops.items()
        for block in ([f"{_title(name)}: {loop}"] if isinstance(loop, str) else margin_tables(loop))
    )


def _title(source: str) -> str:
    return f"Margins of the loop through {source}"


def warnings_of_loops(loops: Mapping[str, Loop | str], plant: Estimate) -> tuple[DaqWarning, ...]:
    """Those that the `plant` does not have."""
    return tuple(
        replace(warning, message=f"The loop through {name}: {warning.message}")
        for name, loop in loops.items()
        for warning in (() if isinstance(loop, str) else loop.warnings)
        if not plant.warns_of(warning.code)
    )


def with_margins(lines: LoopLines, injection: Injection, timing_std_s: float) -> Loop:
    from daq_sampler.modelling.margins import find_margins  # brings in scipy

    plant, sensitivity = lines.plant, lines.sensitivity
    if not len(plant.frequencies_hz):
        raise InputError(
            f"There is no response of the loop. {' '.join(map(str, plant.warnings + sensitivity.warnings))}"
        )
    if has_unknown_delay(plant) or math.isinf(timing_std_s):
        raise InputError(f"Margins need the phases. {UNKNOWN_DELAY}")
    margins = find_margins(lines.sensitivity, injection, timing_std_s)
    by_code = {warning.code: warning for warning in (*sensitivity.warnings, *plant.warnings)}
    return Loop(
        plant=plant,
        sensitivity=lines.sensitivity,
        open_loop=open_loop_of(lines.sensitivity),
        controller=lines.controller,
        **_least(margins),
        gain_crossings=margins.gain_crossings,
        phase_crossings=margins.phase_crossings,
        warnings=(*_doubted_signs(margins, injection), *margins.warnings, *by_code.values()),
    )


def _doubted_signs(margins: "Margins", injection: Injection) -> list[DaqWarning]:
    """A loop that could be measured is stable. Swapped probes turn its phase margin round, and so does L for -L."""
    if injection != "series" or not margins.gain_crossings or margins.gain_crossings[-1].margin > 0:
        return []
    return [
        DaqWarning(
            "loop-sign",
            "The phase margin at the last crossover is negative, which a loop that runs steadily cannot have.",
            "Check that u is the probe on the side that the injection drives, and y the one on the side that "
            "returns; and that a table holds y / u, which is -L. For a table of L, add --output-scale=-1.",
        )
    ]


def _least(margins: "Margins") -> dict[str, Any]:
    def numbers(crossings: "tuple[Crossing, ...]") -> tuple[float, ...]:
        least = min(crossings, key=lambda each: abs(each.margin), default=None)
        return tuple(map(float, vars(least).values())) if least else (math.nan,) * 4

    closest_hz, _, *closest = numbers((margins.closest,) if margins.closest else ())
    names = (
        *("crossover_hz", "crossover_std_hz", "phase_margin_deg", "phase_margin_std_deg"),
        *("phase_crossover_hz", "phase_crossover_std_hz", "gain_margin_db", "gain_margin_std_db"),
        *("modulus_margin", "modulus_margin_std", "modulus_margin_hz"),
    )
    values = (*numbers(margins.gain_crossings), *numbers(margins.phase_crossings), *closest, closest_hz)
    return dict(zip(names, values, strict=True))
