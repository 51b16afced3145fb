"""A feedback loop's responses and margins, from one run."""

import math
import os
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from daq_sampler.config.loop import Injection
from daq_sampler.data.samples import has_reference
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.sources.loading import is_frame
from daq_sampler.jobs.sources.reading import Reading, opened
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.loop import LoopLines
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.tables import Block, Printable, Table, measured, warning_block

if TYPE_CHECKING:
    from pandas import DataFrame

    from daq_sampler.config.schema import ConfigSource
    from daq_sampler.modelling.margins import Crossing, Margins


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Loop(Printable):
    """The loop L = C G under negative feedback. A margin that the band does not show is NaN."""

    plant: Estimate
    sensitivity: Estimate
    open_loop: Estimate
    controller: Estimate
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


def margin_tables(loop: Loop) -> list[Block]:
    rows = []
    for name, unit, crossings in (("Phase", "deg", loop.gain_crossings), ("Gain", "dB", loop.phase_crossings)):
        rows += [
            (f"{name} margin", f"{measured(c.margin, c.margin_std)} {unit}", f"at {measured(c.f_hz, c.f_std_hz)} Hz")
            for c in crossings
        ] or [(f"{name} margin", "unknown", "")]
    if math.isfinite(loop.modulus_margin):
        peak = f"at {loop.modulus_margin_hz:.4g} Hz, so |S| peaks at {-20 * math.log10(loop.modulus_margin):.3g} dB"
        rows.append(("Modulus margin", measured(loop.modulus_margin, loop.modulus_margin_std), peak))
    return [Table("Margins, with one standard error", (), rows, 3)]


def analyse_loop(
    source: "str | os.PathLike[str] | Run | DataFrame",
    *,
    injection: Injection | None = None,
    input: str | None = None,
    output: str | None = None,
    config: "ConfigSource | None" = None,
    frequencies_hz: ArrayLike | None = None,
    plain: bool = False,
    robust: bool = False,
    import_options: ImportOptions | None = None,
) -> Loop:
    """The plant, sensitivity, open loop, controller and margins of a rig that ran under feedback.

    Args:
        source: A run file or an open `Run`, whose drive is the reference; or a data file with a reference column.
        injection: "input" if the reference is added to the controller's output, or "set-point". By default that of
            [loop] in the config, or else "input".
        input: Of several, the name of the input whose loop is meant. The other loops stay closed.
        output: The name of the output that is fed back. By default the one in the same place as the input.
        config: As for `estimate`. Its [loop] holds in place of a run's own.
        frequencies_hz: As for `estimate`.
        plain: As for `estimate`.
        robust: As for `estimate`.
        import_options: As for `estimate`, with the `reference_column`.
    """
    reading = Reading.of(config, frequencies_hz, plain, robust, import_options)
    return loop_of(source, reading, injection, input, output)


def loop_of(
    source: Any,
    reading: Reading,
    injection: Injection | None = None,
    input: str | None = None,
    output: str | None = None,
) -> Loop:
    from daq_sampler.jobs.analysis.reference import LoopChoice, loop_of_record, loop_of_rounds

    if injection not in (None, "input", "set-point"):
        raise InputError(f'injection: {injection!r} is not a place in the loop. Use "input" or "set-point".')
    if not (isinstance(source, str | os.PathLike | Run) or is_frame(source)):
        raise InputError(f"source: a {type(source).__name__} has no reference. Give a run file or a data file.")
    stored = opened(source)
    own = stored.config if isinstance(stored, Run) else None
    section = (reading.config.loop if reading.config else None) or (own.loop if own else None)
    if isinstance(stored, Measurement) and reading.config and reading.frequencies_hz is None:
        reading = replace(reading, config=None)  # it was given for its [loop]
    loaded = reading.loaded(stored.rounds[0] if isinstance(stored, Run) else stored)
    is_scaled = (reading.options.input_scale, reading.options.output_scale) != (None, None)
    if own and is_scaled and not has_reference(loaded.recording.setup.channels):
        raise InputError(
            "The drive of a run is not scaled with its channels. Leave out --input-scale and --output-scale."
        )
    choice = LoopChoice.of(loaded.recording.setup.channels, section, injection, input, output)
    if isinstance(stored, Measurement):
        lines = loop_of_rounds(stored, choice, reading)
    else:
        lines = loop_of_record(loaded, choice, own, reading)
    setup = loaded.recording.setup
    return _loop(lines, choice.injection, 0.0 if has_reference(setup.channels) else setup.timing_std_s)


def _loop(lines: LoopLines, injection: Injection, timing_std_s: float) -> Loop:
    from daq_sampler.modelling.margins import find_margins  # brings in scipy

    plant, sensitivity = lines.plant, lines.sensitivity
    if not len(plant.frequencies_hz):
        raise InputError(
            f"There is no response of the loop. {' '.join(map(str, plant.warnings + sensitivity.warnings))}"
        )
    margins = find_margins(lines.sensitivity, injection, timing_std_s)
    by_code = {warning.code: warning for warning in (*sensitivity.warnings, *plant.warnings)}
    return Loop(
        plant=plant,
        sensitivity=lines.sensitivity,
        open_loop=lines.open_loop,
        controller=lines.controller,
        **_least(margins),
        gain_crossings=margins.gain_crossings,
        phase_crossings=margins.phase_crossings,
        warnings=(*margins.warnings, *by_code.values()),
    )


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
