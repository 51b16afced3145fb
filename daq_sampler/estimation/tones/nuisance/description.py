"""Putting what was found in a channel into words."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Decay, Drift, Power, Tone
from daq_sampler.estimation.tones.nuisance.search_space import SearchSpace
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Nuisance

_MAINS_HZ = (50, 60, 100, 120, 150, 180)
_MAINS_TOLERANCE = 0.004


def describe(
    fit: Regression, space: SearchSpace, channel: Channel, floor: float
) -> tuple[tuple[Nuisance, ...], list[DaqWarning]]:
    """The fit's terms, largest first, and warnings of those that were not stated and are above the `floor`."""
    found = _tones_found(fit, space, channel.name) + _transients_found(fit, channel.name)
    for power in (term for term in fit.terms if isinstance(term, Power)):
        sizes = math.sqrt(2) * (power.columns(fit.basis.times_s) * fit.coefficients[fit.spans[power]]).std(axis=0)
        for order, size in zip(power.orders, sizes, strict=True):
            found.append(Nuisance(channel.name, "distortion", 0.0, float(size), product=f"order {order}"))
    drifts = [term for term in fit.terms if isinstance(term, Drift)]
    if drifts:
        found.append(Nuisance(channel.name, "drift", 0.0, float(np.ptp(fit.part(drifts)))))
    found.sort(key=lambda each: -each.amplitude)
    writers = {"tone": _tones, "distortion": _distortion, "drift": _drift, "transient": _transient}
    if all(drift.stated for drift in drifts):
        del writers["drift"]
    kinds = {kind: [each for each in found if each.kind == kind and each.amplitude > floor] for kind in writers}
    return tuple(found), [writers[kind](terms, fit, channel.unit, floor) for kind, terms in kinds.items() if terms]


def _transients_found(fit: Regression, name: str) -> list[Nuisance]:
    """Decays of like time constants may be huge and cancel, so the largest is scaled to their sum's peak."""
    sizes = {term: float(np.abs(fit.part([term])).max()) for term in fit.terms if isinstance(term, Decay)}
    sizes = {decay: size for decay, size in sizes.items() if size and not _is_wander(decay, size, fit)}
    scale = float(np.abs(fit.part([*sizes])).max()) / max(sizes.values(), default=1.0)
    return [
        Nuisance(name, "transient", float(decay.f_hz), scale * size, float(decay.time_constant_s))
        for decay, size in sizes.items()
    ]


def _tones_found(fit: Regression, space: SearchSpace, name: str) -> list[Nuisance]:
    tones = [term for term in fit.terms if isinstance(term, Tone)]
    stated_hz, found = [tone.f_hz for tone in tones if tone.stated], []
    for tone in tones:
        f_hz, size = float(tone.f_hz), math.hypot(*fit.coefficients[fit.spans[tone]])
        if _is_near(f_hz, stated_hz):
            found.append(Nuisance(name, "stated", f_hz, size))
        else:
            product = space.product_at(f_hz)
            found.append(Nuisance(name, "distortion" if product else "tone", f_hz, size, product=product))
    # Round tones have products at the mains frequencies, but a nonlinearity would not make only those.
    if all(is_mains(each.f_hz) for each in found if each.product):
        return [replace(each, kind="tone", product=None) if each.product else each for each in found]
    return found


def is_mains(f_hz: float) -> bool:
    return _is_near(f_hz, _MAINS_HZ)


def _is_near(f_hz: float, others_hz: Sequence[float]) -> bool:
    return any(math.isclose(f_hz, other_hz, rel_tol=_MAINS_TOLERANCE) for other_hz in others_hz)


def _is_wander(decay: Decay, size: float, fit: Regression) -> bool:
    """Whether it only follows the changing amplitude of a larger, lasting tone."""
    return bool(decay.f_hz) and any(
        isinstance(term, Tone)
        and abs(term.f_hz - decay.f_hz) * decay.time_constant_s < 1
        and math.hypot(*fit.coefficients[span]) > size
        for term, span in fit.spans.items()
    )


def _amount(value: float, unit: str) -> str:
    return f"{value:.2g} {unit}".strip()


def _tones(terms: list[Nuisance], _: Regression, unit: str, floor: float) -> DaqWarning:
    return DaqWarning(
        "unmodelled-tone",
        f"{terms[0].channel} also holds {listed((term.f_hz for term in terms), 3)} Hz, at up to "
        f"{_amount(terms[0].amplitude, unit)}. That is fitted, and kept out of the lines.",
        "Remove its source, or list it under [nuisance] so that the design keeps it apart too.",
    )


def _distortion(terms: list[Nuisance], fit: Regression, unit: str, floor: float) -> DaqWarning:
    largest = f"is {terms[0].product} at {terms[0].f_hz:.6g} Hz" if terms[0].f_hz else f"are of {terms[0].product}"
    share = math.hypot(*(term.amplitude for term in terms)) / max(float(np.linalg.norm(fit.multisine.phasors)), floor)
    return DaqWarning(
        "distortion",
        f"{terms[0].channel} holds harmonics or intermodulation products, {100 * share:.2g}% of its tones in all; the "
        f"largest {largest}. Those found are fitted, but G is that at these amplitudes.",
        "Lower the amplitudes.",
    )


def _drift(terms: list[Nuisance], _: Regression, unit: str, floor: float) -> DaqWarning:
    return DaqWarning(
        "drift",
        f"{terms[0].channel} drifts by {_amount(terms[0].amplitude, unit)} over the window. That is fitted, but the "
        "offset, and so G(0), is its mean.",
        "Let the rig warm up or settle for longer, or set nuisance.drift_order.",
    )


def _transient(terms: list[Nuisance], fit: Regression, unit: str, floor: float) -> DaqWarning:
    """The wait brings it to a tenth of the noise, or to the floor."""
    negligible = max(0.1 * math.sqrt(fit.variance), floor / 10)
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
