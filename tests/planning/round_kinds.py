"""Closed-form rounds that are distorted, or have more than one output or drive."""

import math
from dataclasses import replace

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.estimation.ratio import over_first
from daq_sampler.response.record_fit import Nuisance
from tests.planning.rounds import played


def distorted(number, rms_v, share, count=3, **more):
    """With products of odd order that move G by this share."""
    amplitude = share / 2 * rms_v * math.sqrt(2) / math.sqrt(count)
    terms = [Nuisance("y", "distortion", 200 + k, amplitude, product=str(k), order=3) for k in range(count)]
    return played(number, rms_v, nuisance=terms, **more)


def with_second_output(first, second):
    """The output of the `second` round joins the `first`, as y2."""
    (one,), (other,) = first.experiments, second.experiments
    spectra = replace(
        one,
        setup=replace(one.setup, channels=(*one.setup.channels, Channel("y2"))),
        record=replace(one.record, channels=(*one.record.channels, other.record.channels[1])),
    )
    return replace(
        first,
        experiments=(spectra,),
        parts=(over_first(spectra),),
        clipped=np.append(first.clipped, second.clipped[1]),
        readings=np.vstack([first.readings, second.readings[1]]),
    )


def by_two_drives(one):
    return replace(one, parts=one.parts * 2, readings=np.vstack([one.readings] * 2), rig_time_s=2 * one.rig_time_s)


def with_estimate(one, **changes):
    return replace(one, parts=(replace(one.estimate, **changes),))
