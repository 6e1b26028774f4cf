import json
import os
import re
import socket
import ssl
import struct
import subprocess
import sys
import time
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from rppg_torch.live import uploads
from rppg_torch.live.access import make_certificate, read_certificate
from rppg_torch.simulate import Scene, frames

PATIENCE_S = 120
UPLOAD = b"POST /report HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n"


def client(server, **options):
    return httpx.Client(base_url=server.url, trust_env=False, timeout=PATIENCE_S, **options)


def camera(server, query="", **options):
    return connect(server.frames_url + query, proxy=None, open_timeout=PATIENCE_S, **options)


def send(link, time_s, rgb=None, crop=None):
    rgb = np.zeros((24, 32, 3), np.uint8) if rgb is None else rgb
    size = rgb.shape[1::-1]
    x, y, width, height = crop = crop or (0, 0, *size)
    link.send(struct.pack("<Hd6H", 1, time_s, *size, *crop) + rgb[y : y + height, x : x + width].tobytes())
    return json.loads(link.recv(PATIENCE_S))


def test_crops_of_a_moving_face_give_its_rate_until_it_leaves(start_server):
    scene = Scene(rate_bpm=96, duration_s=15, fps=15, motion=0.03, dropped=0.1, away_s=(12.5, 15))
    answers, crop = {}, None
    with camera(start_server(messages_per_s=1e4)) as link:
        for rgb, time_s in frames(scene):
            answer = send(link, time_s, rgb, crop)
            crop = answer["crop"]
            if "reading" in answer:
                answers[time_s] = answer
    present, away = answers[max(t for t in answers if t < 12.5)], answers[max(answers)]
    assert present["reading"]["rate_bpm"] == pytest.approx(96, abs=3)
    assert len(present["reading"]["polygons"]) == len(present["reading"]["region_weights"]) > 20
    assert present["crop"][2] * present["crop"][3] < 0.6 * 320 * 240
    assert (away["reading"]["rate_bpm"], away["crop"]) == (None, [0, 0, 320, 240])
    assert away["reading"]["reason"]


def test_only_our_own_host_and_origin_are_served(start_server):
    server = start_server()
    with client(server) as http:
        page = http.get("/", headers={"Host": f"localhost:{server.port}"})
        assert "default-src 'self'" in page.headers["Content-Security-Policy"]
        assert page.status_code == 200
        for host in ("other.example", "localhost.other.example", "localhost@other.example", "[", ""):
            assert http.get("/", headers={"Host": host}).status_code in (400, 403)
        for origin in ("https://other.example", "http://127.0.0.1:1", "null"):
            for path in ("/report", "/cameras", "/cameras/any"):
                assert http.post(path, headers={"Origin": origin}).status_code == 403
            with pytest.raises(InvalidStatus, match="403"):
                camera(server, origin=origin)
    with camera(server, origin=server.url) as link:
        assert "crop" in send(link, 0)


def test_off_loopback_it_takes_https_and_the_token(start_server, scratch, capsys):
    server = start_server(address="192.0.2.7")
    token = server.site.token
    server.site.announce(server.port)
    printed = capsys.readouterr().out
    assert f"https://192.0.2.7:{server.port}/?token={token}" in printed
    assert printed.count("\N{UPPER HALF BLOCK}") > 50
    assert not list(scratch.iterdir())

    served = scratch / "served.pem"
    served.write_text(ssl.get_server_certificate(("127.0.0.1", server.port)))
    assert read_certificate(served)[1] in printed
    trust = ssl.create_default_context(cafile=served)
    with client(server, verify=trust) as http:
        for path in ("/", "/?token=wröng", "/static/main.js", "/limits"):
            assert http.get(path).status_code == 403
        for path in ("/report", "/cameras", "/cameras/any"):
            assert http.post(path).status_code == 403
        assert http.get(f"/?token={token}").status_code == 200
        assert http.get("/static/main.js").status_code == 200
        with pytest.raises(httpx.TransportError):
            http.get(f"http://127.0.0.1:{server.port}/")
    with pytest.raises(InvalidStatus, match="403"):
        camera(server, ssl=trust)
    with camera(server, f"?token={token}", ssl=trust) as link:
        assert "crop" in send(link, 0)


def test_a_given_certificate_is_used_and_its_names_are_served(start_server, tmp_path):
    make_certificate(tmp_path / "own.pem", ["127.0.0.1", "*.lab.example"])
    server = start_server(certificate=tmp_path / "own.pem")
    with client(server, verify=ssl.create_default_context(cafile=tmp_path / "own.pem")) as http:
        assert http.get("/", headers={"Host": "pulse.lab.example"}).status_code == 200
        assert http.get("/", headers={"Host": "pulse.other.example"}).status_code == 403


def test_every_interface_is_announced_by_the_addresses_that_a_phone_can_reach(start_server, monkeypatch):
    ips = [SimpleNamespace(ip=ip) for ip in ("127.0.0.1", "169.254.0.9", ("fe80::1", 0, 2), "192.0.2.7")]
    monkeypatch.setattr("ifaddr.get_adapters", lambda: [SimpleNamespace(ips=ips)])
    site = start_server(address="0.0.0.0").site
    assert site.urls(80) == [f"https://192.0.2.7:80/?token={site.token}"]


def test_cameras_are_limited_and_a_place_comes_free(start_server):
    server = start_server(cameras=1)
    with camera(server) as first:
        send(first, 0)
        with camera(server) as second:
            assert "limit of 1 cameras" in json.loads(second.recv(PATIENCE_S))["error"]
        first.send("text")
        assert "format" in json.loads(first.recv(PATIENCE_S))["error"]
    with camera(server) as third:
        assert "crop" in send(third, 0)


def test_a_flood_a_huge_frame_and_silence_each_end_the_connection(start_server):
    server = start_server(messages_per_s=1, frame_side_px=64)
    with camera(server) as link:
        assert "faster" in next(filter(None, (send(link, index).get("error") for index in range(30))))
    with camera(server) as link, pytest.raises(ConnectionClosed, match="1009"):
        send(link, 0, np.zeros((65, 65, 3), np.uint8))
    with camera(start_server(idle_s=0.1)) as link:
        assert "sent nothing" in json.loads(link.recv(PATIENCE_S))["error"]


def batch(*times_s, side=8):
    return b"".join(
        struct.pack("<Hd6H", 1, t, side, side, 0, 0, side, side) + bytes(3 * side**2) for t in times_s
    )


def open_camera(http):
    return f"/cameras/{http.post('/cameras').json()['camera']}"


def test_requests_carry_frames_and_share_the_places_of_websockets(start_server):
    server = start_server(cameras=1)
    with client(server) as http:
        address = open_camera(http)
        for times_s in ((0,), (0.1, 0.2, 0.3)):
            answers = http.post(address, content=batch(*times_s)).json()["answers"]
            assert [answer["crop"] for answer in answers] == [[0, 0, 8, 8]] * len(times_s)
        assert "limit of 1 cameras" in http.post("/cameras").json()["error"]
        with camera(server) as link:
            assert "limit of 1 cameras" in json.loads(link.recv(PATIENCE_S))["error"]
        http.delete(address)
        assert http.post(address, content=batch(0.4)).status_code == 404
        with camera(server) as link:
            assert "crop" in send(link, 0)
            assert http.post("/cameras").status_code == 429


def test_a_request_past_a_limit_ends_its_camera(start_server):
    with client(start_server(cameras=1, frame_side_px=16, frames_per_request=4, messages_per_s=1)) as http:
        for body, cause in [
            (b"", "format"),
            (batch(0)[:-1], "length"),
            (batch(0, side=17), "limit of 16 pixels"),
            (batch(0, 1, 2, 3, 4), "limit of 4 frames"),
            (bytes(4000), "bytes"),
            (batch(0, 1, 2, 3), "faster"),
        ]:
            address = open_camera(http)
            assert cause in http.post(address, content=body).json()["error"]
            assert http.post(address, content=batch(9)).status_code == 404


def test_a_camera_that_sends_no_request_loses_its_place(start_server):
    with client(start_server(cameras=1, idle_s=0.1)) as http:
        address = open_camera(http)
        assert any(http.post("/cameras").is_success or time.sleep(0.05) for _ in range(2000))
        assert "sent nothing" in http.post(address, content=batch(0)).json()["error"]


def test_an_upload_gives_its_report_and_leaves_nothing(start_server, scratch, video_at_90):
    with client(start_server()) as http:
        page = http.post("/report", params={"name": "../<b>.mkv"}, content=video_at_90.read_bytes()).text
    assert float(re.search(r"Pulse rate</span>\s*<b>([\d.]+)", page)[1]) == pytest.approx(90, abs=1)
    assert re.search(r"<h1>\[folder \w+\]/&lt;b&gt;\.mkv</h1>", page)
    assert str(scratch) not in page
    assert not list(scratch.iterdir())


def test_a_failed_upload_says_why_and_leaves_nothing(start_server, scratch, monkeypatch):
    with client(start_server(upload_bytes=1000)) as http:
        refused = http.post("/report", params={"name": "notes.mp4"}, content=bytes(500))
        assert refused.status_code == 400
        assert "notes.mp4" in refused.text
        assert str(scratch) not in refused.text
        assert http.post("/report", content=bytes(1001)).status_code == 413
        assert http.post("/report", content=iter([bytes(600)] * 2)).status_code == 413
        monkeypatch.setattr(uploads, "fit", lambda *_, **__: 1 / 0)
        assert http.post("/report", content=bytes(500)).status_code == 500
    assert not list(scratch.iterdir())


def test_a_stalled_upload_is_given_up(start_server, scratch):
    with socket.create_connection(("127.0.0.1", start_server(idle_s=0.1).port), PATIENCE_S) as link:
        link.sendall(UPLOAD + b"\r\nhalf")
        assert link.recv(100).startswith(b"HTTP/1.1 408")
    assert not list(scratch.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="needs signals")
def test_the_command_serves_the_page_and_when_stopped_deletes_a_half_sent_video(tmp_path):
    command = [sys.executable, "-m", "rppg_torch", "live", "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes) as process:
        try:
            url, port = re.fullmatch(r"Open (http://127.0.0.1:(\d+)/)\n", process.stdout.readline()).groups()
            assert "Live pulse" in httpx.get(url, trust_env=False, timeout=PATIENCE_S).text
            with socket.create_connection(("127.0.0.1", int(port)), PATIENCE_S) as link:
                link.sendall(UPLOAD + b"Expect: 100-continue\r\n\r\n")
                assert link.recv(100).startswith(b"HTTP/1.1 100")
                assert list(tmp_path.glob("*/video*"))
                assert httpx.post(f"{url}report", trust_env=False, timeout=PATIENCE_S).status_code == 429
                process.terminate()
                assert "Traceback" not in process.communicate(timeout=PATIENCE_S)[1]
        finally:
            process.kill()
    assert not list(tmp_path.glob("rppg-torch*"))


def test_the_command_explains_what_stops_it(cli, tmp_path, monkeypatch):
    make_certificate(tmp_path / "both.pem", ["localhost"])
    (tmp_path / "keyless.pem").write_text((tmp_path / "both.pem").read_text().split("-----BEGIN PRIVATE")[0])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, cause in [
            (("--port", taken.getsockname()[1]), "Cannot listen"),
            (("--port", 0, "--method", "kalmann"), "kalman"),
            (("--port", 0, "--certificate", tmp_path / "none.pem"), "Cannot read"),
            (("--port", 0, "--certificate", __file__), "not a certificate"),
            (("--port", 0, "--certificate", tmp_path / "keyless.pem"), "--key"),
            (("--port", 0, "--key", tmp_path / "both.pem"), "--certificate"),
        ]:
            run = cli("live", *arguments)
            assert (run.code, cause in run.err) == (2, True), run.err
    monkeypatch.setitem(sys.modules, "fastapi", None)
    assert 'pip install "rppg-torch[live]"' in cli("live").err
