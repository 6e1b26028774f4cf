import pytest

from rppg_torch.face.pose import Pose
from rppg_torch.face.tracking.dense import Course


def followed(place, times_s):
    course, poses = Course(0.0), [Pose(place(time_s), 100 + 0j) for time_s in times_s]
    for index in range(1, len(poses)):
        course.move(poses[index - 1], poses[index], times_s[index] - times_s[index - 1])
    return course, poses[-1]


def test_steady_acceleration_is_foreseen_from_uneven_steps():
    def place(time_s):
        return 50 + 40j + (3 - 2j) * time_s + (20 + 9j) * time_s**2

    course, latest = followed(place, [0.0, 0.03, 0.13])
    assert course.ahead(latest, 0.07).centre == pytest.approx(place(0.2))


def test_jitter_at_a_high_frame_rate_is_not_taken_for_a_curve():
    course, latest = followed(lambda time_s: 0.01 * (time_s > 0.006), [0.0, 0.004, 0.008])
    assert abs(course.ahead(latest, 0.08).centre) < 1  # the parabola itself goes 2.3 pixels


def test_the_speed_is_in_face_widths_a_second():
    course, _ = followed(lambda time_s: 25j * time_s, [n / 30 for n in range(60)])
    assert course.speed == pytest.approx(0.25, rel=1e-3)
