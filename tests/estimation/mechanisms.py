"""The estimator's mechanisms, each with what stands in for it when it is turned off.

`python -m benchmarks.ablation` shows what each is worth, and that its test fails without it.
"""

import dataclasses
import pkgutil
from collections.abc import Callable
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from daq_sampler.estimation.spectral.broadband.signals import Transformed
from daq_sampler.estimation.spectral.levels import Level
from daq_sampler.estimation.spectral.transients import FreeBins
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.nuisance.among_spikes import AmongSpikes
from daq_sampler.estimation.tones.nuisance.proposals import Proposal
from daq_sampler.estimation.tones.timebase.clock import TimeBase, find_time_base


def differs(result, stand_in):
    if result is stand_in:
        return False
    if dataclasses.is_dataclass(result) and type(result) is type(stand_in):
        return any(differs(getattr(result, f.name), getattr(stand_in, f.name)) for f in dataclasses.fields(result))
    if isinstance(result, tuple | list) and isinstance(stand_in, tuple | list):
        return len(result) != len(stand_in) or any(map(differs, result, stand_in))
    if isinstance(result, Regression) and isinstance(stand_in, Regression):
        return result.rss != stand_in.rss
    return np.shape(result) != np.shape(stand_in) != () or bool(np.any(result != stand_in))


@dataclasses.dataclass(frozen=True)
class Mechanism:
    place: str
    """Below `daq_sampler.estimation`, where the function is looked up."""
    stand_in: Callable
    test: str
    """The start of the name of one that fails without it."""
    acted: Callable | None = None
    """Whether a result of the function can make a difference. By default, if the stand-in's is another."""

    @property
    def target(self):
        return f"daq_sampler.estimation.{self.place}"

    def off(self):
        return patch(self.target, self.stand_in)

    @contextmanager
    def watched(self, on_act):
        function = pkgutil.resolve_name(self.target)

        def watching(*arguments, **options):
            result = function(*arguments, **options)
            if self.acted(result) if self.acted else differs(result, self.stand_in(*arguments, **options)):
                on_act()
            return result

        with patch(self.target, watching):
            yield


def giving(value):
    return lambda *_, **__: value


def unchanged(first, *_):
    return first


def none_at_the_lines(white, *_):
    return np.zeros(len(white.phasors))


def proposed(proposal):
    return proposal.margin > 0


def all_rows(selection, start, _):
    return AmongSpikes(selection.run(start), np.ones(len(start.values), bool))


def nominal_clock(fit):
    return TimeBase(fit.basis.tones.frequencies_hz, fit.basis.span_s), fit


SELECTION, HIDDEN = "tones.nuisance.selection.Selection.", "tones.nuisance.hidden."
BROADBAND = "spectral.broadband."
MECHANISMS = {
    "clipping": Mechanism(
        "prepare.with_clipping_flagged",
        lambda recording: (recording, []),
        "test_clipping_is_found_in_data_without_flags",
    ),
    "repeated readings": Mechanism("repeated_readings._interval_s", giving(None), "test_the_bars_hold_what_repeats"),
    "even stamps": Mechanism(
        "even_stamps.even_instants", giving(None), "test_rounded_stamps_of_even_samples_are_restored"
    ),
    "the input's slip": Mechanism("methods.input_slip", giving(0.0), "test_two_clocks_are_left"),
    "clock": Mechanism(
        "tones.method.find_time_base", nominal_clock, "test_with_a_commanded_input_the_clock_error_is_found_in_the_"
    ),
    "clock among spikes": Mechanism(
        "tones.method._time_base_among_spikes", find_time_base, "test_spikes_in_the_input_do_not_hide_a_clock_error"
    ),
    "clock or gain": Mechanism(
        "tones.timebase.clock._is_timing", giving(True), "test_slow_noise_in_the_input_is_not_taken_for_wander"
    ),
    "clock from all channels": Mechanism(
        "tones.method._corrected", giving(None), "test_a_noisy_input_does_not_make_a_clean_output_look_faulty"
    ),
    "jitter": Mechanism("tones.examination.timing_error_s", giving(0.0), "test_jitter_raises_timing_with_its_size"),
    "stray tones": Mechanism(
        "tones.nuisance.selection.tone_candidates", lambda *_: [], "test_a_single_product_is_named"
    ),
    "noise around a tone": Mechanism(
        "tones.nuisance.tones.Periodogram.noise_floors",
        lambda _, f_hz: np.ones(len(f_hz)),
        "test_a_knock_cannot_be_trusted",
        acted=lambda a: np.any(a > 2),
    ),
    "transients": Mechanism(
        "tones.nuisance.selection.propose_decay",
        giving(Proposal()),
        "test_a_slowly_dying_ring_is_a_transient_even_on_an_intermodu",
        acted=proposed,
    ),
    "transient or tone": Mechanism("tones.nuisance.transients._fades", giving(True), "test_hum_among_close"),
    "transient or noise": Mechanism(
        "tones.nuisance.transients._later_level", giving(1.0), "test_narrow_band_noise_passes", acted=lambda a: a > 3
    ),
    "distortion from the periods": Mechanism("tones.method._with_distortion", unchanged, "test_few_tones_over_several"),
    "terms' own uncertainty": Mechanism(
        "tones.nuisance.channel_model.linearised", unchanged, "test_a_fitted_time_constant"
    ),
    "shifts by spikes": Mechanism("tones.systematic._from_spikes", giving(0.0), "test_stale_readings_widen"),
    "drift": Mechanism(SELECTION + "_propose_drift", giving(Proposal()), "test_drift_is_found", acted=proposed),
    "static nonlinearity": Mechanism(
        SELECTION + "_propose_power",
        giving(Proposal()),
        "test_a_static_nonlinearity_is_taken_out_but_for_its_gain_at_",
        acted=proposed,
    ),
    "changing gain or delay": Mechanism(
        SELECTION + "_propose_modulation",
        giving(Proposal()),
        "test_a_gain_that_changes_is_named_and_its_mean_is_covered",
        acted=proposed,
    ),
    "changing lines": Mechanism(
        "tones.nuisance.selection.line_change_candidates", giving([]), "test_a_resonance_that_moves"
    ),
    "giving up on changes": Mechanism(SELECTION + "_lines_change", giving(False), "test_a_jump_in_time_is_not"),
    "term or nearby noise": Mechanism(
        SELECTION + "_against_nearby_noise", lambda _, __, proposal: proposal, "test_coloured_noise_is_no_distortion"
    ),
    "noise colour": Mechanism(
        "tones.nuisance.selection._weighted",
        giving(None),
        "test_a_stop_on_accuracy_holds_in_coloured_noise_and_the_live",
    ),
    "colour's uncertainty": Mechanism(
        "tones.noise.colour_fit.ColourFit.uncertainty",
        giving(None),
        "test_a_stop_on_accuracy_holds_in_coloured_noise_and_the_live",
    ),
    "rival models": Mechanism(SELECTION + "_rivals", giving([]), "test_hum_right_beside_a_line_widens_that_line_alone"),
    "selection among spikes": Mechanism(
        "tones.examination.select_among_spikes",
        all_rows,
        "test_spikes_are_reported_and_left_out_on_request",
        acted=lambda a: a.spikes or a.misfit_s is not None,
    ),
    "noise around each line": Mechanism(
        "tones.error_bars._local_noise", giving(None), "test_a_stop_on_accuracy_holds_in_coloured_noise_and_the_live"
    ),
    "fitted changes": Mechanism(
        "tones.systematic._fitted_change", giving(0.0), "test_a_gain_that_changes_is_named_and_its_mean_is_covered"
    ),
    "hidden: unresolved lines": Mechanism(
        HIDDEN + "_among_unresolved_lines", none_at_the_lines, "test_one_mixed_record_of_each_kind"
    ),
    "hidden: slow transients": Mechanism(
        HIDDEN + "_under_slow_transients", none_at_the_lines, "test_a_transient_that_outlasts"
    ),
    "hidden: sidebands": Mechanism(HIDDEN + "_between_sidebands", none_at_the_lines, "test_sidebands_widen"),
    "hidden: level drift": Mechanism(HIDDEN + "_from_level_drift", none_at_the_lines, "test_a_drive_whose_level"),
    "hidden: products": Mechanism(
        HIDDEN + "_products_on_lines", none_at_the_lines, "test_products_that_fall_on_evenly_spaced_lines_are_in_the_er"
    ),
    "spectral: transient": Mechanism(
        "spectral.line_spectra.fit_free_bins",
        lambda bins, spectrum: FreeBins.as_noise(spectrum[bins.near]),
        "test_a_transient_is_taken_out_and_its_peak_reported",
    ),
    "spectral: adjacent lines": Mechanism(
        "spectral.line_spectra.fit_crowded_lines", giving(None), "test_lines_that_share_the_transients_error_say_so"
    ),
    "spectral: modulation": Mechanism("spectral.line_spectra.find_modulation", giving(None), "test_faults_are_named"),
    "spectral: shared noise": Mechanism(
        "spectral.noise._coherent", giving(False), "test_line_spectra_give_the_covariance_with_several_inputs"
    ),
    "spectral: wandering offset": Mechanism(
        "spectral.noise._wander_shapes", giving([]), "test_a_wandering_offset_widens"
    ),
    "spectral: empty harmonics": Mechanism(
        "spectral.distortion._predicted_level",
        lambda bins, *_: Level(*np.zeros((2, len(bins.lines)))),
        "test_regions_hold_on_random_records",
    ),
    "spectral: products in one period": Mechanism(
        "spectral.distortion.holds_products", giving(False), "test_products_are_seen"
    ),
    "spectral: misread input": Mechanism(
        "spectral.distortion._follows_input", giving(True), "test_distortion_in_the_input_s"
    ),
    "spectral: lone peaks": Mechanism("spectral.distortion._are_lone", giving(False), "test_hum_on_an_empty"),
    "spectral: scatter of lines": Mechanism(
        "spectral.distortion._hidden",
        lambda bins, _: np.zeros(len(bins.lines), bool),
        "test_distortion_on_a_full_grid_is_told_from_noise",
    ),
    "spectral: delay": Mechanism(
        "spectral.distortion.without_delay",
        lambda x, *_: np.ones(len(x)),
        "test_a_sharp_resonance_or_a_long_delay_is_no_distortion",
    ),
    "broadband: delay": Mechanism(BROADBAND + "signals._delay", giving(0), "test_a_long_dead_time"),
    "broadband: ringing": Mechanism(
        BROADBAND + "signals.ringing_at_end", giving(np.zeros(2)), "test_a_response_that_is_cut_off"
    ),
    "broadband: the record's ends": Mechanism(
        BROADBAND + "signals.Signals.away_from_ends",
        lambda signals, source, length: (
            Transformed.of(*signals.record.values[[source, source], :length], 0, True).values
        ),
        "test_drift_is_not_taken",
    ),
    "broadband: fine detail": Mechanism(
        BROADBAND + "systematic.unresolved_variance", lambda *both: np.zeros(len(both[2]) - 1), "test_detail_finer"
    ),
    "broadband: input noise": Mechanism(
        BROADBAND + "systematic.input_noise_bound", giving(0.0), "test_noise_on_the_input"
    ),
    "broadband: bridged rows": Mechanism(
        BROADBAND + "systematic.bridging_errors", giving(np.zeros(2)), "test_a_gap_in_a_sweep"
    ),
    "broadband: lost signal": Mechanism(
        BROADBAND + "systematic.lost_shares", giving(np.zeros(2)), "test_a_gap_in_a_sweep"
    ),
}
