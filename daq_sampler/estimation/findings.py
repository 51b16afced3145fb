"""Putting what was found in a channel into words."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.checks import listed
from daq_sampler.estimation.distortion import Products
from daq_sampler.estimation.noise import Colour
from daq_sampler.estimation.result import Nuisance
from daq_sampler.estimation.terms import Decay, Drift, Power, Tone
from daq_sampler.estimation.trial import Trial

_SAME_FREQUENCY = 0.03  # cycles over the window
_MAINS_HZ = (50, 60, 100, 120, 150, 180)
_MAINS_TOLERANCE = 0.004


def describe(
    trial: Trial, products: Products, channel: Channel, floor: float
) -> tuple[tuple[Nuisance, ...], list[DaqWarning]]:
    """The trial's terms, largest first, and warnings of those that were not stated and are above the `floor`."""
    found, drift, times_s = (
        _tones_found(trial, products, channel.name),
        np.zeros(len(trial.values)),
        trial.basis.times_s,
    )
    for term, span in trial.spans.items():
        coefficients = trial.coefficients[span]
        if isinstance(term, Decay):
            size = float(np.abs(term.columns(times_s) @ coefficients).max())
            if not _is_wander(term, size, trial):
                found.append(Nuisance(channel.name, "transient", float(term.f_hz), size, float(term.time_constant_s)))
        elif isinstance(term, Power):
            sizes = math.sqrt(2) * (term.columns(times_s) * coefficients).std(axis=0)
            found += [
                Nuisance(channel.name, "distortion", 0.0, float(size), product=f"order {order}")
                for order, size in zip(term.orders, sizes, strict=True)
            ]
        elif isinstance(term, Drift):
            drift += term.columns(times_s) @ coefficients
    if drift.any():
        found.append(Nuisance(channel.name, "drift", 0.0, float(np.ptp(drift))))
    found.sort(key=lambda each: -each.amplitude)
    unexpected_drift = any(isinstance(term, Drift) and not term.stated for term in trial.terms)
    material = [each for each in found if each.amplitude > floor and (each.kind != "drift" or unexpected_drift)]
    writers = {"tone": _tones, "distortion": _distortion, "drift": _drift, "transient": _transient}
    kinds = {kind: [each for each in material if each.kind == kind] for kind in writers}
    return tuple(found), [writers[kind](terms, trial, channel.unit, floor) for kind, terms in kinds.items() if terms]


def _tones_found(trial: Trial, products: Products, name: str) -> list[Nuisance]:
    tones = [term for term in trial.terms if isinstance(term, Tone)]
    stated_hz, found = [tone.f_hz for tone in tones if tone.stated], []
    for tone in tones:
        f_hz, size = float(tone.f_hz), math.hypot(*trial.coefficients[trial.spans[tone]])
        if _is_near(f_hz, stated_hz):
            found.append(Nuisance(name, "stated", f_hz, size))
        else:
            product = products.name(f_hz, _SAME_FREQUENCY / trial.basis.duration_s)
            found.append(Nuisance(name, "distortion" if product else "tone", f_hz, size, product=product))
    # Round tones have products at the mains frequencies, but a nonlinearity would not make only those.
    if all(_is_near(each.f_hz, _MAINS_HZ) for each in found if each.product):
        return [replace(each, kind="tone", product=None) if each.product else each for each in found]
    return found


def _is_near(f_hz: float, others_hz: Sequence[float]) -> bool:
    return any(math.isclose(f_hz, other_hz, rel_tol=_MAINS_TOLERANCE) for other_hz in others_hz)


def _is_wander(decay: Decay, size: float, trial: Trial) -> bool:
    """Whether it only follows the changing amplitude of a larger, lasting tone."""
    return bool(decay.f_hz) and any(
        isinstance(term, Tone)
        and abs(term.f_hz - decay.f_hz) * decay.time_constant_s < 1
        and math.hypot(*trial.coefficients[span]) > size
        for term, span in trial.spans.items()
    )


def colour_warning(name: str, colour: Colour) -> DaqWarning:
    return DaqWarning(
        "coloured-noise",
        f"The noise in {name} is not white: about {colour.share:.0%} of its power has a memory of "
        f"{colour.time_s:.2g} s. The fit and its error bars allow for that.",
        "Samples closer together than that add little; a longer window helps more.",
    )


def uneven_noise_warning(name: str, f_hz: float, factor: float) -> DaqWarning:
    return DaqWarning(
        "coloured-noise",
        f"The noise in {name} is not white: around {f_hz:.6g} Hz it has {factor:.2g} times its mean power. Each "
        "line's error bars come from the noise around it.",
        "Raise the amplitudes of the noisy lines, or use a longer window.",
    )


def spike_warning(name: str, count: int, rows: int, *, left_out: bool) -> DaqWarning:
    message = f"Of {rows:,} readings of {name}, {count:,} lie far from the fit"
    if left_out:
        return DaqWarning("outliers", f"{message} and were left out.", "Look for interference or a loose contact.")
    return DaqWarning("outliers", f"{message} and widen the error bars.", "Leave them out with 'estimate --robust'.")


def _amount(value: float, unit: str) -> str:
    return f"{value:.2g} {unit}".strip()


def _tones(terms: list[Nuisance], _: Trial, unit: str, floor: float) -> DaqWarning:
    return DaqWarning(
        "unmodelled-tone",
        f"{terms[0].channel} also holds {listed((term.f_hz for term in terms), 3)} Hz, at up to "
        f"{_amount(terms[0].amplitude, unit)}. That is fitted, and kept out of the lines.",
        "Remove its source, or list it under [nuisance] so that the design keeps it apart too.",
    )


def _distortion(terms: list[Nuisance], trial: Trial, unit: str, floor: float) -> DaqWarning:
    largest = f"is {terms[0].product} at {terms[0].f_hz:.6g} Hz" if terms[0].f_hz else f"are of {terms[0].product}"
    share = math.hypot(*(term.amplitude for term in terms)) / max(float(np.linalg.norm(trial.phasors)), floor)
    return DaqWarning(
        "distortion",
        f"{terms[0].channel} holds harmonics or intermodulation products, {100 * share:.2g}% of its tones in all; the "
        f"largest {largest}. Those found are fitted, but G is that at these amplitudes.",
        "Lower the amplitudes.",
    )


def _drift(terms: list[Nuisance], _: Trial, unit: str, floor: float) -> DaqWarning:
    return DaqWarning(
        "drift",
        f"{terms[0].channel} drifts by {_amount(terms[0].amplitude, unit)} over the window. That is fitted, but the "
        "offset, and so G(0), is its mean.",
        "Let the rig warm up or settle for longer, or set nuisance.drift_order.",
    )


def _transient(terms: list[Nuisance], trial: Trial, unit: str, floor: float) -> DaqWarning:
    """The wait brings it to a tenth of the noise, or to the floor."""
    negligible = max(0.1 * math.sqrt(trial.variance), floor / 10)
    wait_s, time_constant_s = max(
        (tau * (1 + max(0.0, math.log(term.amplitude / negligible))), tau)
        for term in terms
        if (tau := term.time_constant_s)
    )
    return DaqWarning(
        "transient",
        f"{terms[0].channel} had not settled: a transient of {_amount(terms[0].amplitude, unit)} dies away with a time "
        f"constant of about {time_constant_s:.2g} s. It is fitted, at some cost in accuracy.",
        f"Wait about {float(f'{wait_s:.2g}'):g} s longer (sampling.settle_s).",
    )
