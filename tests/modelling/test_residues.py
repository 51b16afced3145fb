"""Each mode's residue at each output."""

import numpy as np
import pytest
from scipy import signal

import daq_sampler as daq

F_HZ = np.geomspace(5, 400, 60)
POLES = 2 * np.pi * np.array([-20, -0.8 + 43j, -3 + 171j])
RESIDUES = np.array([[50, 3 - 130j, 90j], [-20, -60j, 10 - 200j]])


@pytest.fixture(scope="module", params=[0, 1], ids=["free", "integrating"])
def models(request):
    s = 2j * np.pi * F_HZ
    terms = RESIDUES[..., None] / (s - POLES[:, None]) + RESIDUES[..., None].conj() / (s - POLES[:, None].conj())
    values = terms.sum(1) - terms[:, 0] / 2 + request.param * 30 / s
    noise = np.random.default_rng(0).normal(0, 0.003, (*values.shape, 2)) @ [1, 1j]
    order = {"poles": 5 + request.param, "zeros": 4 + request.param, "integrators": request.param}
    return daq.fit_model((F_HZ, values * (1 + noise)), **order)


def test_they_are_the_plants(models):
    for model, shape in zip(models, RESIDUES, strict=True):
        for found, true in zip(model.residues, shape, strict=True):
            assert abs(found.re - true.real) <= 4 * found.re_std < 0.05 * abs(true)
            assert abs(found.im - true.imag) <= 4 * found.im_std < 0.05 * abs(true)
    assert "Mode shapes" in models[0].details()
    assert len(models[0].to_json()["residues"]) == 3


def test_their_errors_follow_from_those_of_the_coefficients(models):
    model, split = models[0], len(models[0].numerator)
    coefficients = np.r_[model.numerator, model.denominator[1:]]

    def residues(numbers):
        values, poles, _ = signal.residue(numbers[:split], np.r_[1, numbers[split:]])
        return values[np.abs(poles - POLES[:, None]).argmin(1)]

    steps = np.diag(1e-6 * coefficients)
    slopes = np.array([(residues(coefficients + h) - residues(coefficients - h)) / (2 * h.sum() or 1) for h in steps])
    for part, name in ((slopes.real, "re_std"), (slopes.imag, "im_std")):
        expected = np.sqrt(np.diag(part.T @ model.covariance @ part))
        np.testing.assert_allclose([getattr(each, name) for each in model.residues], expected, rtol=1e-3, atol=1e-6)
