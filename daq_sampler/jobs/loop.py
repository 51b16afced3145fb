"""A feedback loop's responses and margins, from one run."""

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from daq_sampler.config.loop import Injection
from daq_sampler.data.samples import has_reference
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.loop import LoopLines
from daq_sampler.estimation.result import Estimate
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.sources import from_run, load, with_tones_known
from daq_sampler.runfile.reader import Measurement, Run, is_run_file, open_run

if TYPE_CHECKING:
    from daq_sampler.config.schema import ConfigSource
    from daq_sampler.modelling.margins import Crossing, Margins


@dataclass(frozen=True, eq=False, kw_only=True)
class Loop:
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

    def __str__(self) -> str:
        rows = [
            (f"Phase margin  {each.margin:.6g} ± {each.margin_std:.2g} deg", each) for each in self.gain_crossings
        ] + [(f"Gain margin   {each.margin:.6g} ± {each.margin_std:.2g} dB", each) for each in self.phase_crossings]
        lines = [f"{text} at {each.f_hz:.6g} ± {each.f_std_hz:.2g} Hz" for text, each in rows]
        lines += ["Phase margin  unknown"] * (not self.gain_crossings) + ["Gain margin   unknown"] * (
            not self.phase_crossings
        )
        if math.isfinite(self.modulus_margin):
            lines.append(
                f"Modulus margin {self.modulus_margin:.6g} ± {self.modulus_margin_std:.2g} "
                f"at {self.modulus_margin_hz:.4g} Hz, "
                f"so |S| peaks at {-20 * math.log10(self.modulus_margin):.3g} dB"
            )
        aligned = [f"{' '.join(words[:2]):<16}{words[2]}" for words in (line.split(maxsplit=2) for line in lines)]
        return "\n".join([*aligned, "± is one standard error."])


def analyse_loop(
    source: str | os.PathLike[str] | Run,
    *,
    injection: Injection | None = None,
    input: str | None = None,
    output: str | None = None,
    config: "ConfigSource | None" = None,
    frequencies_hz: ArrayLike | None = None,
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
        import_options: As for `estimate`, with the `reference_column`.
    """
    from daq_sampler.config.schema import load_config
    from daq_sampler.jobs.reference import LoopChoice, loop_of_record, loop_of_rounds

    if injection not in (None, "input", "set-point"):
        raise InputError(f'injection: {injection!r} is not a place in the loop. Use "input" or "set-point".')
    if not isinstance(source, str | os.PathLike | Run):
        raise InputError(f"source: a {type(source).__name__} has no reference. Give a run file or a data file.")
    given = None if config is None else load_config(config)
    stored = open_run(source) if not isinstance(source, Run) and is_run_file(Path(source)) else source
    loaded = from_run(stored.rounds[0]) if isinstance(stored, Run) else load(stored, import_options)
    section = (given and given.loop) or (stored.config.loop if isinstance(stored, Run) else None)
    choice = LoopChoice.of(loaded.recording.setup.channels, section, injection, input, output)
    if isinstance(stored, Measurement):
        lines = loop_of_rounds(stored, choice)
    else:
        loaded = with_tones_known(loaded, given, frequencies_hz)
        lines = loop_of_record(loaded, choice, stored.config if isinstance(stored, Run) else None)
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
