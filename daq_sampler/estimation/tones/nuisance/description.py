"""A channel's fitted terms as a user knows them: hum, distortion, drift and transients."""

import math
from dataclasses import replace

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.estimation.findings.base import Finding
from daq_sampler.estimation.findings.nuisance import Distorted, Drifting, StrayTones, Unsettled
from daq_sampler.estimation.mains import MAINS_TOLERANCE, is_mains
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Decay, Drift, Power, Tone
from daq_sampler.estimation.tones.nuisance.search_space import SearchSpace
from daq_sampler.response.record_fit import Nuisance


def describe(
    fit: Regression, space: SearchSpace, channel: Channel, floor: float
) -> tuple[tuple[Nuisance, ...], list[Finding]]:
    """The fit's terms, largest first, and findings on those that were not stated and are above the `floor`."""
    found = _tones_found(fit, space, channel.name) + _transients_found(fit, channel.name)
    for power in (term for term in fit.terms if isinstance(term, Power)):
        sizes = math.sqrt(2) * (power.columns(fit.basis.times_s) * fit.coefficients[fit.spans[power]]).std(axis=0)
        for order, size in zip(power.orders, sizes, strict=True):
            found.append(Nuisance(channel.name, "distortion", 0.0, float(size), product=f"order {order}", order=order))
    drifts = [term for term in fit.terms if isinstance(term, Drift)]
    if drifts:
        found.append(Nuisance(channel.name, "drift", 0.0, float(np.ptp(fit.part(drifts)))))
    found.sort(key=lambda each: -each.amplitude)
    tones, products, drift, decays = (
        [each for each in found if each.kind == kind and each.amplitude > floor]
        for kind in ("tone", "distortion", "drift", "transient")
    )
    findings: list[Finding] = [StrayTones(channel, tones, are_fitted=True)] if tones else []
    if products:
        signal = max(float(np.linalg.norm(fit.multisine.phasors)), floor)
        findings.append(Distorted(channel, math.hypot(*(each.amplitude for each in products)) / signal, products[0]))
    if drift and not all(term.stated for term in drifts):
        findings.append(Drifting(channel, drift[0].amplitude))
    if decays:
        findings.append(Unsettled(channel, decays, max(math.sqrt(fit.variance), floor) / 10, space.duration_s))
    return tuple(found), findings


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
        if any(math.isclose(f_hz, other_hz, rel_tol=MAINS_TOLERANCE) for other_hz in stated_hz):
            found.append(Nuisance(name, "stated", f_hz, size))
        elif product := space.product_at(f_hz):
            found.append(Nuisance(name, "distortion", f_hz, size, product=product.name, order=product.order))
        else:
            found.append(Nuisance(name, "tone", f_hz, size))
    # Round tones have products at the mains frequencies, but a nonlinearity would not make only those.
    if all(is_mains(each.f_hz) for each in found if each.product):
        return [replace(each, kind="tone", product=None, order=None) if each.product else each for each in found]
    return found


def _is_wander(decay: Decay, size: float, fit: Regression) -> bool:
    """Whether it only follows the changing amplitude of a larger, lasting tone."""
    return bool(decay.f_hz) and any(
        isinstance(term, Tone)
        and abs(term.f_hz - decay.f_hz) * decay.time_constant_s < 1
        and math.hypot(*fit.coefficients[span]) > size
        for term, span in fit.spans.items()
    )
