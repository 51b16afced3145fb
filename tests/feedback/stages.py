"""Plants under feedback, with their truth from python-control."""

import control
import numpy as np

import daq_sampler as daq
from daq_sampler.config.examples import example_path

MODE, CROSSOVER = 2 * np.pi * 220, 2 * np.pi * 25
STAGE = {"numerator": [CROSSOVER**2 * MODE**2], "denominator": [1.0, 0.06 * MODE, MODE**2, 0.0, 0.0]}
LEAD = {"numerator": [1 / CROSSOVER, 1 / 3], "denominator": np.polymul([1 / 3 / CROSSOVER, 1], [1 / 4 / CROSSOVER, 1])}


def stage_config(**sections):
    """A mass with a mode under a lead, and a load that goes round the loop."""
    faults = {"noise_std": 1e-3, "input_noise_std": 1e-3, "disturbance_std": 0.02}
    return daq.load_config(
        {
            "excitation": {
                "frequencies_hz": {"start": 6.0, "stop": 290.0, "count": 30, "spacing": "log"},
                "amplitudes": 0.1,
                "phases": "schroeder",
            },
            "sampling": {"window_s": 4.0, "samples": 2000, "settle_s": 1.0},
            "design": {"method": "random"},
            "driver": {"kind": "simulator"},
            "plant": STAGE | {"controller": LEAD} | faults,
        }
    ).updated(**sections)


def stage_to_measure(**sections):
    """The stage for `measure`, from where its loop gain is 6. The load costs the lowest lines most of the time."""
    return (
        stage_config(plant={"disturbance_std": 0.003, "noise_std": 1e-4}, safety={"peak_v": 1.0})
        .updated(excitation=None, sampling=None, design=None, measure={"band_hz": [6, 290], "margins": True})
        .updated(sampling={"min_gap_s": 2e-4}, safety={"abort_outside": {"y": [-1.0, 1.0]}})
        .updated(**sections)
    )


def two_axes_config(**sections):
    """The example, on the simulator, with a load and noise that show."""
    return (
        daq.load_config(example_path("two-axis-stage"))
        .updated(
            driver=dict.fromkeys(("device", "drive", "drive_delay_s", "input", "more_inputs", "outputs"))
            | {"kind": "simulator"}
        )
        .updated(
            excitation={
                "frequencies_hz": {"start": 8.0, "stop": 290.0, "count": 20, "spacing": "log"},
                "phases": "schroeder",
            },
            sampling={"window_s": 3.0, "samples": 1500},
            design={"method": "random"},
            plant={"noise_std": 1e-3, "input_noise_std": 1e-3, "disturbance_std": 0.03},
        )
        .updated(**sections)
    )


def systems(config):
    """The plant and the controller of one axis."""
    plant = config.plant
    return control.tf(plant.numerator, plant.denominator), control.tf(
        plant.controller.numerator, plant.controller.denominator
    )


def loop_truth(config, frequencies_hz):
    plant, controller = (system(2j * np.pi * frequencies_hz) for system in systems(config))
    loop = plant * controller
    return {"plant": plant, "controller": controller, "open_loop": loop, "sensitivity": 1 / (1 + loop)}


def true_margins(config):
    gain, phase_deg, modulus, _, crossover_rad_s, _ = control.stability_margins(control.series(*systems(config)))
    return {
        ("crossover_hz", "crossover_std_hz"): crossover_rad_s / (2 * np.pi),
        ("phase_margin_deg", "phase_margin_std_deg"): phase_deg,
        ("gain_margin_db", "gain_margin_std_db"): 20 * np.log10(gain),
        ("modulus_margin", "modulus_margin_std"): modulus,
    }


def margin_errors(config, loop):
    """In standard errors."""
    return [(getattr(loop, name) - value) / getattr(loop, std) for (name, std), value in true_margins(config).items()]


def modal_matrix(config, frequencies_hz):
    """Shape (outputs, inputs, lines)."""
    return sum(
        np.outer(mode.gains, mode.input_gain)[..., None]
        / (1 - (ratio := frequencies_hz / mode.f_hz) ** 2 + 2j * mode.damping * ratio)
        for mode in config.plant.modes
    )


def squared_distances(estimate, truth):
    """Of the lines that are known. 95% are under 5.991."""
    known = np.isfinite(estimate.response)
    miss = (estimate.response - np.reshape(truth, estimate.response.shape))[known]
    errors = np.column_stack([miss.real, miss.imag])
    return np.einsum("ki,kij,kj->k", errors, np.linalg.inv(estimate.covariance[known]), errors)


def assert_covers(estimate, truth):
    distances = squared_distances(estimate, truth)
    assert np.mean(distances < 5.991) >= 0.8
    assert np.mean(distances) > 0.3
    assert distances.max() < 30
