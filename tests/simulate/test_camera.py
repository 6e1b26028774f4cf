import cv2
import numpy as np
import pytest
from skimage.data import astronaut

from rppg_torch import InputError
from rppg_torch.simulate import Scene, frames, truth

SMALL = {"width": 160, "height": 120, "fps": 15, "duration_s": 4}
FROZEN = {"motion": 0, "breathing_depth": 0}
CHEEKS, WALL, CHIN = np.s_[:, 62:70, 63:97], np.s_[:, 5:45, 125:155], np.s_[:, 82:96, 70:90]


def film(**settings):
    return np.stack([rgb for rgb, _ in frames(Scene(**(SMALL | FROZEN | settings)))]).astype(float)


def relative_pulse(video, where):
    """The slope of each channel's relative change against true blood volume."""
    colour = video[where].mean((1, 2))
    return np.polyfit(truth(Scene(**SMALL, **FROZEN)).pulse, colour / colour.mean(0), 1)[0]


def test_the_seed_decides_every_pixel():
    first, again, other = (film(duration_s=0.3, seed=seed, motion=0.02, talking=1) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_blood_darkens_skin_most_in_green_and_leaves_the_wall_alone():
    video = film()
    red, green, blue = relative_pulse(video, CHEEKS)
    assert -0.007 < green < -0.004
    assert [red / green, blue / green] == pytest.approx([0.43, 0.69], abs=0.1)
    assert np.abs(relative_pulse(video, WALL)).max() < 0.0005
    assert 0.3 < relative_pulse(video, CHIN)[1] / green < 0.75


def test_melanin_darkens_skin_and_weakens_even_its_relative_pulse():
    light, dark = film(pulse_amplitude=0.03), film(pulse_amplitude=0.03, melanin=1)
    assert dark[CHEEKS].mean() < 0.35 * light[CHEEKS].mean()
    assert 0.3 < relative_pulse(dark, CHEEKS)[1] / relative_pulse(light, CHEEKS)[1] < 0.75
    assert np.array_equal(dark[WALL], light[WALL])


def test_without_pulse_or_noise_nothing_changes():
    assert not np.ptp(film(pulse_amplitude=0, noise=0, duration_s=1), axis=0).any()


def test_noise_is_white_and_grows_with_brightness_but_not_in_proportion():
    bright, dim = (film(noise=4, light=light)[WALL] for light in (0.8, 0.2))
    assert bright.std(0).mean() == pytest.approx(4, rel=0.1)
    assert 0.5 < dim.std(0).mean() / bright.std(0).mean() < 0.75
    assert dim.mean() == pytest.approx(bright.mean() / 4, rel=0.02)
    assert bright.mean((1, 2, 3)).std() == pytest.approx(4 / np.sqrt(bright[0].size), rel=0.3)


def test_a_shake_moves_the_picture_by_its_amplitude():
    video = film(shake=0.1, shake_hz=1, fps=4, duration_s=1)[..., 1]
    (x, y), _ = cv2.phaseCorrelate(video[0], video[1])
    assert np.hypot(x, y) == pytest.approx(0.1 * 0.42 * 120, abs=0.5)


def test_bursts_come_between_stillness():
    change = np.abs(np.diff(film(burst=0.05, burst_every_s=4, noise=0, pulse_amplitude=0), axis=0)).mean(
        (1, 2, 3)
    )
    assert change[:15].max() == change[45:].max() == 0
    assert change[25:35].mean() > 1


@pytest.mark.parametrize(("setting", "where"), [({"talking": 1}, CHIN), ({"specular": 0.05}, CHEEKS)])
def test_talking_and_highlights_change_the_face_more_than_the_wall(setting, where):
    video = film(noise=0, pulse_amplitude=0, **setting)
    assert video[where].std(0).mean() > max(1, 5 * video[WALL].std(0).mean())


def test_flicker_has_its_frequency_and_colour():
    colour = film(flicker=0.05, flicker_hz=2, flicker_colour=(1, 0, 0.5))[WALL].mean((1, 2))
    amplitude = 2 * np.abs(np.fft.rfft(colour / colour.mean(0), axis=0)) / len(colour)
    assert amplitude[2 * 4] == pytest.approx([0.05, 0, 0.025], abs=0.002)


def test_exposure_changes_in_steps():
    steps = np.abs(np.diff(np.log(film(exposure_step=0.2, exposure_every_s=1)[WALL].mean((1, 2, 3)))))
    assert 2 <= (steps > 0.01).sum() <= 7
    assert steps[steps > 0.01] == pytest.approx(np.log(1.2), abs=0.005)


def test_a_grey_coarse_sensor():
    video = film(grey=True, bits=5, duration_s=0.2)
    assert not np.ptp(video, axis=-1).any()
    assert set(np.unique(video)) <= {*range(0, 256, 8), 255}
    assert video.mean() == pytest.approx(film(grey=True, duration_s=0.2).mean(), abs=0.3)


def test_the_face_can_leave():
    contrast = film(away_s=(1, 2), fps=2, duration_s=3).std((1, 2, 3))
    assert (contrast < 3).tolist() == [False, False, True, True, False, False]


def test_another_portrait_is_found_levelled_and_framed(tmp_path):
    tilted = cv2.warpAffine(astronaut(), cv2.getRotationMatrix2D((225, 0), 12, 1.4), (512, 400))
    cv2.imwrite(str(tmp_path / "tilted.png"), tilted[..., ::-1])
    given, usual = film(portrait=tmp_path / "tilted.png"), film(duration_s=0.1)
    face = np.s_[0, 52:95, 55:105]
    assert np.corrcoef(given[face].ravel(), usual[face].ravel())[0, 1] > 0.8
    assert relative_pulse(given, CHEEKS)[1] < -0.004


def test_a_portrait_must_be_a_picture_of_a_face(tmp_path):
    cv2.imwrite(str(tmp_path / "wall.png"), np.full((99, 99, 3), 128, np.uint8))
    (tmp_path / "text.png").write_text("hello")
    for name, cause in [("wall.png", "No face"), ("text.png", "text.png"), ("missing.png", "missing.png")]:
        with pytest.raises(InputError, match=cause):
            film(portrait=tmp_path / name)
