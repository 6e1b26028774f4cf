"""Each layout, written as its publisher does, with the traps that real copies hold."""

import json
from datetime import datetime, timedelta

import cv2
import h5py
import numpy as np
import pyedflib
import pytest
from scipy.io import savemat

from rppg_torch import InputError, UsageError, extract
from rppg_torch.datasets import LAYOUTS, find_recordings
from rppg_torch.inputs.video.writer import write_video

DURATION_S = 10
BEATS_S = np.cumsum(np.linspace(0.6, 1.1, 30)) - 5  # slowing, so that a shifted or stretched clock shows
INSIDE_S = BEATS_S[(BEATS_S > 1) & (BEATS_S < DURATION_S - 1)]


def pulse(time_s):
    return np.cos(2 * np.pi * np.interp(time_s, BEATS_S, np.arange(len(BEATS_S))))


def ticks(rate_hz, first_s=0.0, last_s=DURATION_S):
    return np.arange(round((last_s - first_s) * rate_hz)) / rate_hz + first_s


def pictures(time_s):
    colour = np.array([180, 120, 60]) + 20 * pulse(time_s)[:, None]
    return np.broadcast_to(colour[:, None, None], (len(time_s), 16, 32, 3)).astype(np.uint8)


def video(path, time_s, header_fps):
    frames = zip(pictures(time_s), np.arange(len(time_s)) / header_fps, strict=True)
    write_video(path, frames, fps=header_fps, codec="ffv1")


def images(folder, names, time_s):
    folder.mkdir(parents=True, exist_ok=True)
    for name, picture in zip(names, pictures(time_s), strict=True):
        cv2.imwrite(str(folder / name), picture[..., ::-1])


def table(path, *columns, header="", fmt="%.6f"):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.c_[columns], fmt, ",", header=header, comments="")


def ubfc_1(root):
    video(root / "DATASET_1/5-gt/vid.avi", ticks(28.67), 28.67)
    time_s = ticks(62.2, 0.3)
    readout = np.full_like(time_s, 97)
    table(
        root / "DATASET_1/5-gt/gtdump.xmp",
        1000 * time_s,
        readout,
        readout,
        500 + 99 * pulse(time_s),
        fmt="%d",
    )
    return "ubfc-rppg", "DATASET_1/5-gt", "5-gt", {"part": "1"}


def ubfc_2(root):
    time_s = ticks(23.3)
    video(root / "DATASET_2/subject25/vid.avi", time_s, 23.3)
    stamps_s = 17 + time_s.round(1) + (time_s > 5)  # repeats, and a leap of a second
    rows = [pulse(time_s), np.ones_like(time_s), stamps_s]
    np.savetxt(root / "DATASET_2/subject25/ground_truth.txt", rows, "%16.7e")
    return "ubfc-rppg", "DATASET_2/subject25", "subject25", {"part": "2"}


def pure(root, frames="01-02/01-02", index="01-02/01-02.json"):
    def stamps(time_s):
        return [1392643993642815000 + round(one * 1e9) for one in time_s]

    images(root / frames, [f"Image{stamp}.png" for stamp in stamps(ticks(15))], ticks(15))
    (root / frames / "Thumbs.db").write_bytes(b"\0")
    time_s = ticks(57.7, 0.2)
    samples = [
        {"Timestamp": stamp, "Value": {"waveform": round(50 + 40 * value), "pulseRate": 0}}
        for stamp, value in zip(stamps(time_s), pulse(time_s), strict=True)
    ]
    shots = [{"Timestamp": stamp} for stamp in stamps(ticks(15))]
    (root / index).write_text(json.dumps({"/FullPackage": samples, "/Image": shots}))
    (root / "06-02").mkdir()
    return "pure", "01-02", "01", {"task": "talking"}


def pure_with_no_outer_folder(root):
    return pure(root, "01-02", "01-02.json")


def pure_among_the_frames(root):
    return pure(root, "01-02", "01-02/01-02.json")


def cohface(root):
    video(root / "7/3/data.avi", ticks(20), 20)
    with h5py.File(root / "7/3/data.hdf5", "w") as file:
        file["time"], file["pulse"] = ticks(256), pulse(ticks(256))
        file.attrs["illumination"] = np.bytes_("lamp")
    return "cohface", "7/3", "7", {"illumination": "lamp"}


def mmpd(root):
    (root / "subject3").mkdir()
    labels = {"motion": "Watching Videos", "skin_color": 5, "glasser": "False"}
    arrays = {"video": pictures(ticks(30)) / np.float32(255), "GT_ppg": pulse(ticks(30))[None]}
    savemat(root / "subject3/p3_10.mat", arrays | labels)
    return "mmpd", "subject3/p3_10", "p3", labels | {"skin_color": "5"}


def ubfc_phys(root):
    video(root / "s4/vid_s4_T2.avi", ticks(35.138), 35.138)
    table(root / "s4/bvp_s4_T2.csv", pulse(ticks(64)))
    table(root / "s4/eda_s4_T2.csv", ticks(4))
    return "ubfc-phys", "s4/s4_T2", "s4", {"task": "speech", "customary": "excluded"}


def lgi_ppgi(root):
    def xml(name, records):
        body = "".join(f"<value{index}>{record}</value{index}>" for index, record in enumerate(records))
        (folder / name).write_text(f"<root>{body}</root>")

    folder = root / "id1/alex/alex_gym"
    video(folder / "cv_camera_sensor_stream_handler.avi", ticks(24), 25)
    xml(
        "cv_camera_sensor_timer_stream_handler.xml",
        (f"<value1>{9000 + 1000 * t}</value1>" for t in ticks(24)),
    )
    ppg = 50 + 40 * pulse(ticks(60, -2.5))
    xml("cms50_stream_handler.xml", (f"<value1>70</value1><value2>{value:.0f}</value2>" for value in ppg))
    return "lgi-ppgi", "id1/alex/alex_gym", "alex", {"activity": "gym"}


def vipl_hr(root, camera="source1", fps=17):
    folder = root / "data/p10/v1-2" / camera
    video(folder / "video.avi", ticks(fps), 25)
    table(folder / "wave.csv", 50 + 40 * pulse(ticks(58)), header="Wave", fmt="%d")
    if camera == "source1":
        table(folder / "time.txt", 1000 * ticks(fps), fmt="%d")
    return "vipl-hr", f"data/p10/v1-2/{camera}", "p10", {"scenario": "v1", "camera": camera}


def vipl_hr_phone(root):
    return vipl_hr(root, "source2", 30)


def mahnob_hci(root):
    folder = root / "Sessions/10"
    video(folder / "P1-Rec1-2009.07.09.17.53.46_C1 trigger _C_Section_10.avi", ticks(61), 20)
    (folder / "P1-Rec1-2009.07.09.17.53.46_BW1 _C_Section_10.avi").touch()
    (folder / "session.xml").write_text('<session vidRate="61.0"/>')
    time_s = ticks(256, -3, 13)
    ecg = np.exp(-(((time_s[:, None] - BEATS_S) / 0.012) ** 2)).sum(1)
    status = 0x100000 + 16 * ((time_s >= 0) & (time_s < 0.1))
    limits = {"physical_min": -(2**23), "physical_max": 2**23 - 1}
    limits |= {"digital_min": -(2**23), "digital_max": 2**23 - 1}
    headers = pyedflib.highlevel.make_signal_headers(
        ["EXG1", "EXG3", "Status"], sample_frequency=256, **limits
    )
    signals = np.array([0 * ecg, -900 * ecg, status], dtype=np.int32)
    pyedflib.highlevel.write_edf(str(folder / "Part_1_S_Trial5_emotion.bdf"), signals, headers, digital=True)
    return "mahnob-hci", "Sessions/10", "P1", {"trial": "emotion"}


def scamps(root):
    with h5py.File(root / "P000007.mat", "w", userblock_size=512) as file:
        file["RawFrames"], file["d_ppg"] = pictures(ticks(30)).T / 255, pulse(ticks(30))[:, None]
    return "scamps", "P000007", "P000007", {}


def ibvp(root):
    images(root / "p02_d/p02_d_rgb", [f"{index}.bmp" for index in range(300)], ticks(30))
    time_s = ticks(30, 0, 10.2)
    good = time_s > 0.5
    columns = (np.where(good, pulse(time_s), 9), good, good, good, good)
    table(root / "p02_d/p02_d_bvp.csv", *columns, header="BVP,SQPhysMD,SQ1,SQ2,Perfusion")
    return "ibvp", "p02_d", "p02", {"task": "head movement"}


def rlap(root):
    folder, time_s = root / "p001/R1", ticks(15)
    images(folder / "pictures_ZIP_RAW_RGB", [f"{index:08d}.png" for index in range(len(time_s))], time_s)
    (folder / "video_ZIP_H264.mp4").touch()
    table(folder / "frames_timestamp.csv", range(len(time_s)), 1.6e9 + time_s, header="frame,timestamp")
    contact_s = np.sort(np.r_[ticks(20, -1.3), ticks(20, -1.3)[::25]])
    table(folder / "BVP.csv", 1.6e9 + contact_s, pulse(contact_s), header="timestamp,bvp")
    (folder / "info.txt").write_bytes("高清".encode("gbk"))
    return "rlap", "p001/R1", "p001", {"task": "R1"}


def mcd_rppg(root):
    key, time_s = "1020_USBVideo_after", ticks(24)
    video(root / f"video/{key}.avi", time_s, 30)
    moments = [datetime(2023, 5, 1, 10) + timedelta(seconds=one) for one in ticks(24, 0, 12)]  # 48 to spare
    for kind, lines in {
        "meta": enumerate(moments),
        "ppg_sync": ((round(99 + 50 * x), 0.004) for x in pulse(time_s)),
    }.items():
        (root / kind).mkdir()
        (root / kind / f"{key}.txt").write_text("".join(f"{first} {second}\n" for first, second in lines))
    (root / "db.csv").write_text(
        "patient_id,pulse,step,camera,view,video,meta,ppg_sync\n"
        f"1020,140,after,USBVideo,left,video/{key}.avi,meta/{key}.txt,ppg_sync/{key}.txt\n"
    )
    return "mcd-rppg", key, "1020", {"step": "after", "camera": "USBVideo", "view": "left"}


WRITERS = [
    *(ubfc_1, ubfc_2, pure, pure_with_no_outer_folder, pure_among_the_frames, cohface, mmpd, ubfc_phys),
    *(lgi_ppgi, vipl_hr, vipl_hr_phone, mahnob_hci, scamps, ibvp, rlap, mcd_rppg),
]


def pooled(recording, **piece):
    timing = {"fps": recording.fps(), "timestamps": recording.timestamps(), **piece}
    return extract(recording.frames(), regions="box", roi=(0, 0, 32, 16), **timing)


@pytest.mark.parametrize("write", WRITERS)
def test_frames_and_reference_share_the_true_clock(tmp_path, write):
    expected = write(tmp_path)
    (recording,) = find_recordings(tmp_path)
    assert (recording.layout, recording.name, recording.subject, recording.labels()) == expected
    traces = pooled(recording)
    assert traces.duration_s == pytest.approx(DURATION_S, abs=0.05)
    np.testing.assert_allclose(traces.colour[0, 0], 180 + 20 * pulse(traces.time_s), atol=2)
    beats_s = recording.reference(traces).beats_s
    np.testing.assert_allclose(beats_s[(beats_s > 1) & (beats_s < DURATION_S - 1)], INSIDE_S, atol=0.025)

    for damage in (lambda path: path.write_bytes(b"\x01\x02 broken"), lambda path: path.unlink()):
        damage(recording.reference_path)
        with pytest.raises(InputError, match=recording.reference_path.name):
            recording.reference(traces)
    if recording.source != recording.reference_path:
        assert [found.subject for found in find_recordings(tmp_path)] == [recording.subject]


@pytest.mark.parametrize("write", WRITERS)
def test_a_piece_of_a_recording_keeps_step_with_its_reference(tmp_path, write):
    write(tmp_path)
    (recording,) = find_recordings(tmp_path)
    for piece in (pooled(recording, start=4, end=8), pooled(recording).segment(0, 4).segment(1)):
        beats_s = recording.reference(piece).beats_s
        np.testing.assert_allclose(beats_s[(beats_s > 1) & (beats_s < DURATION_S - 1)], INSIDE_S, atol=0.025)


@pytest.mark.parametrize("source", ["a.avi", "a.csv", "frames"])
def test_a_reference_that_starts_after_the_piece_stays_where_it_is(tmp_path, source):
    video(tmp_path / "a.avi", ticks(20), 20)
    table(tmp_path / "a.csv", 100 + pulse(ticks(20)), header="green")
    images(tmp_path / "frames", [f"{index}.png" for index in range(200)], ticks(20))
    table(tmp_path / "ppg.csv", ticks(50, 5), pulse(ticks(50, 5)), header="time_s,ppg")
    (tmp_path / "manifest.csv").write_text(f"video,fps,ppg\n{source},20,ppg.csv")
    piece = extract(tmp_path / "a.csv", fps=20, end=4)
    reference = find_recordings(tmp_path)[0].reference(piece)
    assert (reference.ppg_time_s[0], reference.warnings) == (5, ())


def test_a_piece_of_a_video_that_is_gone_is_refused(tmp_path):
    ubfc_2(tmp_path)
    (recording,) = find_recordings(tmp_path)
    whole = pooled(recording)
    beats_s = recording.reference(whole).beats_s
    recording.source.unlink()
    assert recording.reference(whole).beats_s == pytest.approx(beats_s)
    with pytest.raises(InputError, match=r"placed by the whole video.*does not exist"):
        recording.reference(whole.segment(4, 8))


def test_several_layouts_under_one_root(tmp_path):
    names = [write(tmp_path)[1] for write in (ubfc_1, ubfc_2, ubfc_phys)]
    (tmp_path / "DATASET_1/loop").symlink_to(tmp_path)
    found = find_recordings(tmp_path)
    assert [recording.name for recording in found] == names
    assert [recording.groups["dataset"] for recording in found] == ["ubfc-rppg", "ubfc-rppg", "ubfc-phys"]
    assert len(find_recordings(tmp_path, dataset="ubfc-rppg")) == 2
    assert [one.name for one in find_recordings(tmp_path / names[1])] == ["subject25"]


def test_numbers_sort_as_numbers(tmp_path):
    for name in ("p1_10.mat", "p1_2.mat", "._p1_3.mat", "size.csv"):
        (tmp_path / name).touch()
    assert [recording.name for recording in find_recordings(tmp_path)] == ["p1_2", "p1_10"]


def test_a_root_with_nothing_to_score(tmp_path):
    with pytest.raises(InputError, match=f"no recording.*{list(LAYOUTS)[-1]}.*manifest"):
        find_recordings(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        find_recordings(tmp_path / "absent")
    with pytest.raises(UsageError, match="Did you mean 'cohface'"):
        find_recordings(tmp_path, dataset="COHFACE")


def test_the_real_rlap_sample(data):
    (recording,) = find_recordings(data / "physrecorder")
    assert recording.reference(pooled(recording)).rate_between([0], [20]) == pytest.approx(71, abs=1)
