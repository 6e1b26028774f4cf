"""Each published method against a plain transcription of its equations, or against what it is for."""

import numpy as np
import pytest
import torch
from scipy import signal
from sklearn.decomposition import FastICA

from rppg_torch import Config, UsageError, methods
from rppg_torch.dsp import KalmanFilter
from rppg_torch.face.front_ends.spread import SkinSpread
from rppg_torch.methods.projections import project_and_add
from rppg_torch.signals import Signals

FPS = 30.0


def tone(rate_bpm, n_samples=360):
    return torch.sin(2 * torch.pi * rate_bpm / 60 * torch.arange(n_samples) / FPS)


def correlation(a, b):
    return np.corrcoef(a, b)[0, 1]


def band_passed(x):
    return signal.sosfiltfilt(signal.butter(4, [0.6, 220 / 54], "band", fs=FPS, output="sos"), x)


def test_pos_equals_a_loop_over_frames_even_as_the_light_doubles(skin):
    colour = skin(n_regions=1)[0] * torch.linspace(0.5, 1, 360)
    expected = np.zeros(360)
    for start in range(360 - 47):
        window = colour[0, :, start : start + 48].numpy()
        red, green, blue = window / window.mean(1, keepdims=True)
        s1, s2 = green - blue, green + blue - 2 * red
        h = s1 + s1.std() / s2.std() * s2
        expected[start : start + 48] += h - h.mean()
    n_samples = torch.tensor([[colour.shape[-1]]])
    np.testing.assert_allclose(project_and_add(colour, 48, n_samples)[0], expected, atol=1e-10)
    np.testing.assert_allclose(
        project_and_add(colour.float(), 48, n_samples)[0], expected, atol=1e-3 * expected.max()
    )


@pytest.mark.parametrize(
    ("name", "factorise"), [("lgi", lambda x: np.linalg.svd(x)[0]), ("omit", lambda x: np.linalg.qr(x)[0])]
)
def test_lgi_and_omit_equal_their_factorisations(name, factorise, skin):
    colour = skin(n_regions=1, duration_s=10)[0]
    first = factorise(colour[0].numpy())[:, :1]
    expected = -band_passed((np.eye(3) - first @ first.T) @ colour[0].numpy())[1]
    np.testing.assert_allclose(methods.create(name)(colour, FPS), expected, atol=1e-8)


def test_chrom_and_pbv_equal_their_equations_on_one_block(skin):
    colour = skin(n_regions=1)[0]
    normalised = band_passed(colour[0] / colour[0].mean(-1, keepdim=True))
    x, y = np.array([[3, -2, 0], [1.5, 1, -1.5]]) @ normalised
    chrom = methods.create("chrom", interval_s=12)(colour, FPS)
    np.testing.assert_allclose(chrom, x - x.std() / y.std() * y, atol=1e-8)
    pbv = np.linalg.solve(normalised @ normalised.T, [0.33, 0.77, 0.53]) @ normalised
    assert correlation(methods.create("pbv", interval_s=12, ridge=1e-6)(colour, FPS), -pbv) > 0.99999


def bundled(name, colour):
    """A bundled config's pulse in float32, with the padding that a batch would add."""
    config, n_samples = Config.load(name), colour.shape[-1]
    padded, valid = (
        torch.nn.functional.pad(colour, (0, 100)).float(),
        torch.arange(n_samples + 100) < n_samples,
    )
    return methods.create(config.method, **config.method_options)(padded, FPS, valid=valid)[:n_samples]


def test_the_toolboxes_pbv_takes_its_signature_from_the_whole_unfiltered_clip(skin):
    colour = skin(n_regions=1, duration_s=30)[0] + torch.tensor([[2.0], [0.5], [0.0]]) * tone(110, 900)
    normalised = (colour[0] / colour[0].mean(-1, keepdim=True)).numpy()
    signature = normalised.std(1) / np.linalg.norm(normalised.std(1))
    weights = np.linalg.solve(normalised @ normalised.T, signature)
    expected = -band_passed(weights @ normalised / (weights @ signature))
    np.testing.assert_allclose(
        bundled("pbv-toolbox", colour)[:-150], expected[:-150], atol=0.01 * expected.max()
    )
    assert correlation(methods.create("pbv")(colour, FPS), expected) < 0.5


def test_centred_lgi_drops_the_direction_that_changes_most(skin):
    colour, blood = skin(n_regions=1, duration_s=30)
    colour = colour + torch.tensor([[1.0], [3.0], [6.0]]) * tone(110, 900)
    centred = (colour[0] - colour[0].mean(-1, keepdim=True)).numpy()
    first = np.linalg.svd(centred, full_matrices=False)[0][:, :1]
    expected = -band_passed((np.eye(3) - first @ first.T) @ centred)[1]
    np.testing.assert_allclose(
        bundled("lgi-centred", colour)[:-150], expected[:-150], atol=0.01 * expected.max()
    )
    assert correlation(expected, blood) > 0.9 > correlation(methods.create("lgi")(colour, FPS), blood)


@pytest.mark.parametrize("hum", [0, 1])
def test_the_toolboxs_ica_keeps_the_source_with_the_highest_peak_even_outside_the_band(hum):
    """The pulse has a harmonic, so its peak is lower than that of a pure hum at 8.1 Hz."""
    random, pulse = np.random.default_rng(0), tone(72, 900) + 0.5 * tone(144, 900)
    other = tone(486, 900) + 0.3 * tone(100, 900) if hum else random.uniform(-1, 1, 900)
    mixing = np.array([[0.3, 1, 1], [0.8, 0.2, 1], [0.5, -1, 1]])
    colour = 120 + mixing @ np.stack([pulse, other, random.laplace(size=900)])
    second = np.diff(np.eye(900), 2, axis=0)
    detrended = colour.T - np.linalg.solve(np.eye(900) + 100**2 * second.T @ second, colour.T)
    sources = FastICA(random_state=0).fit_transform(detrended).T
    chosen = sources[signal.periodogram(sources)[1].max(1).argmax()]
    expected = signal.filtfilt(*signal.butter(3, [0.7, 2.5], "band", fs=FPS), chosen)
    assert (abs(correlation(expected, pulse)) > 0.9) == (not hum)
    assert (
        abs(correlation(bundled("ica-toolbox", torch.tensor(colour)[None])[60:-60], expected[60:-60])) > 0.95
    )
    assert abs(correlation(methods.create("ica")(torch.tensor(colour)[None], FPS), pulse)) > 0.9


@pytest.mark.parametrize("name", ["pos", "chrom", "pbv", "lgi", "omit"])
def test_colour_methods_cancel_a_flicker_that_defeats_green(name, skin):
    colour, blood = skin()
    colour = colour * (1 + 0.01 * tone(110))
    assert correlation(methods.create("green")(colour, FPS), blood) < 0.5
    assert correlation(methods.create(name)(colour, FPS), blood) > 0.9


@pytest.mark.parametrize("algorithm", ["fastica", "jade"])
def test_ica_finds_the_pulse_under_stronger_noise_where_pca_takes_the_noise(algorithm, skin):
    colour, blood = skin(duration_s=30)
    colour = colour * (1 + 0.02 * torch.tensor(np.random.default_rng(0).laplace(size=900)))
    assert abs(correlation(methods.create("pca")(colour, FPS), blood)) < 0.5
    assert abs(correlation(methods.create("ica", algorithm=algorithm)(colour, FPS), blood)) > 0.9


def test_kalman_equals_the_causal_filters(skin):
    colour, method = skin(fps=15.0, n_regions=1)[0], methods.create("kalman", n_taps=31)
    green = colour[0, 1].numpy()
    smoothed = list(map(KalmanFilter().step, (green.mean() - green) / green.std()))
    causal = signal.lfilter(method.taps, 1, smoothed)
    np.testing.assert_allclose(method(colour, 15.0)[:-15], causal[15:], atol=1e-4)


def distanceppg(green, **options):
    estimate = methods.create("distanceppg", **options).estimate(Signals.of(100 - green[:, None], FPS))
    return estimate.pulse[0], estimate.region_weights[0]


def noise(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


def test_goodness_is_the_power_near_the_rate_over_the_rest():
    green = tone(72, 300) + torch.tensor([[0.25], [0.5], [1.0]]) * tone(180, 300)
    torch.testing.assert_close(distanceppg(green)[1], torch.tensor([16, 4, 1]) / 21, atol=0.02, rtol=0)


def test_distanceppg_rejects_large_swings_and_poor_regions():
    green = torch.stack([tone(72), tone(72), 5 * tone(72), 0 * tone(72)]) + 0.2 * noise(4, 360)
    assert distanceppg(green)[1][2:].tolist() == [0, 0]
    assert distanceppg(green, amplitude_limit=20, goodness_floor=0)[1].min() > 0


def test_distanceppg_beats_the_average_of_unequal_regions():
    green = torch.linspace(0.3, 0, 20)[:, None] ** 2 * 4 * tone(72, 900)
    green = green + torch.linspace(0.1, 1.5, 20)[:, None] * noise(20, 900)
    average = methods.create("face-average")(100 - green[:, None], FPS)
    errors = [1 - correlation(pulse, tone(72, 900)) ** 2 for pulse in (distanceppg(green)[0], average)]
    assert errors[0] < errors[1] / 4


def test_the_history_of_rates_carries_distanceppg_through_a_burst():
    burst = slice(1050, 1200)
    green = torch.stack([0.3 * tone(72, 1500), torch.zeros(1500)]) + 0.05 * noise(2, 1500)
    green[1, burst] += 3 * tone(130, 150)
    assert correlation(distanceppg(green)[0][burst], tone(72, 1500)[burst]) > 0.9
    assert correlation(distanceppg(green, jump_bpm=200)[0][burst], tone(72, 1500)[burst]) < 0.5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("poss", {}, "Did you mean 'pos'"),
        ("kalman", {"alfa": 1}, "Did you mean 'alpha'"),
        ("kalman", {"alpha": 2}, "alpha must be from -1 to 1"),
        ("kalman", {"filter_fps": 5}, "needs more than 5.32 fps"),
        ("ica", {"algorithm": "infomax"}, "fastica"),
        ("pos", {"interval_s": 0}, "interval_s must be"),
        ("pbv", {"signature": [0, 0, 0]}, "must not be zero"),
    ],
)
def test_a_bad_name_or_option_says_what_is_wrong(name, options, message):
    with pytest.raises(UsageError, match=message):
        methods.create(name, **options)


def test_ssr_of_the_skins_spread_equals_the_papers_loop_over_its_pixels(skin):
    random, (colour, _) = np.random.default_rng(0), skin(n_regions=1, duration_s=5)
    texture = random.normal(1, 0.15, (20, 20, 1)) * random.normal(1, (0.01, 0.02, 0.04), (20, 20, 3))
    frames = colour[0].numpy().T[:, None, None] * texture + random.normal(0, 1, (150, 20, 20, 3))
    values, vectors, expected = [], [], np.zeros(150)
    for k, frame in enumerate(frames):
        pixels = frame.reshape(-1, 3)
        u, lam, _ = np.linalg.svd(pixels.T @ pixels / len(pixels))
        values.append(lam)
        vectors.append(u * np.sign(u[0]))
        if (tau := k - 29) >= 0:
            rotations = []
            for t in range(tau, k + 1):
                rotation = vectors[t][:, 0] @ vectors[tau][:, 1:]
                scale = np.sqrt(values[t][0] / values[tau][1:])
                rotations.append(scale * rotation @ vectors[tau][:, 1:].T)
            first, second, _ = np.transpose(rotations)
            p = first - first.std() / second.std() * second
            expected[tau : k + 1] += p - p.mean()
    expected = band_passed(expected) / 30
    points = np.stack([SkinSpread().summarise(frame, np.ones((20, 20)), None, None) for frame in frames], -1)
    found = methods.create("ssr")(torch.from_numpy(points), FPS)
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.max())
