import socket

import av
import pytest
import torch
from PIL import Image

from rbtorch import video
from rbtorch.video import _container, _reading
from tests.video.files import add_tone, as_arrays, make, noise, ramp


def refusal(path, **options):
    """The cause that reading ``path`` gives, in one line that names the file."""
    with pytest.raises(ValueError) as caught:
        video.read(path, **options)
    message = str(caught.value)
    assert str(path) in message and "\n" not in message
    return message.replace(str(path), "")


def test_a_missing_file_is_not_found(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"gone\.mp4"):
        video.read(tmp_path / "gone.mp4")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mp4", b"", "empty"),
        ("a.mp4", b"hello\n" * 200, "not a video"),
        ("a.txt", b"hello\n" * 2000, "not a video"),
        ("a.png", b"hello\n" * 200, "not a picture"),
    ],
    ids=["empty", "text as video", "text", "text as picture"],
)
def test_files_that_are_not_video_say_so(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    assert cause in refusal(tmp_path / name)


def test_an_empty_folder_says_so(tmp_path):
    assert "no pictures" in refusal(tmp_path)


@pytest.mark.parametrize("cover", [False, True])
def test_audio_is_not_video_even_with_cover_art(tmp_path, cover):
    with av.open(str(tmp_path / "song.mp3"), "w") as container:
        sound = container.add_stream("libmp3lame", rate=48000, layout="mono")
        if cover:
            art = container.add_stream("png", width=48, height=32, pix_fmt="rgb24")
            frame = av.VideoFrame.from_ndarray(as_arrays(ramp(1))[0], format="rgb24")
            container.mux([*art.encode(frame), *art.encode()])
        add_tone(container, sound)
    with av.open(str(tmp_path / "song.mp3")) as container:
        assert len(container.streams.video) == cover
    assert "audio only" in refusal(tmp_path / "song.mp3")


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt", "options"),
    [
        ("a.mp4", "libx264", "yuv420p", {}),
        ("a.mp4", "libx264", "yuv420p", {"movflags": "faststart"}),
        ("a.mkv", "libx264", "yuv420p", {}),
        ("a.avi", "mpeg4", "yuv420p", {}),
        ("a.ts", "libx264", "yuv420p", {}),
        ("a.gif", "gif", "rgb8", {}),
    ],
)
def test_a_truncated_file_is_never_taken_for_a_short_one(tmp_path, name, codec, pix_fmt, options):
    path = make(tmp_path / name, noise(), codec, pix_fmt, options=options)
    assert len(video.read(path).frames) == 12
    content = path.read_bytes()
    path.write_bytes(content[: len(content) * 2 // 3 | 1])
    assert "truncated" in refusal(path)
    assert "truncated" in refusal(path, count=12)


def test_the_intact_start_of_a_truncated_file_can_be_asked_for(tmp_path):
    path = make(tmp_path / "a.mkv", noise(), "ffv1")
    expected = video.read(path, count=3).frames
    path.write_bytes(path.read_bytes()[:-5000])
    assert torch.equal(video.read(path, count=3).frames, expected)


def test_a_truncated_picture_says_so(tmp_path):
    Image.fromarray(as_arrays(noise(1))[0]).save(tmp_path / "a.png")
    (tmp_path / "a.png").write_bytes((tmp_path / "a.png").read_bytes()[:2000])
    assert "truncated" in refusal(tmp_path / "a.png")


def test_a_change_of_size_is_scaled_in_a_video_and_refused_in_a_folder(tmp_path):
    parts = [make(tmp_path / f"{width}.h264", ramp(6, 32, width)) for width in (48, 64)]
    (tmp_path / "joined.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    with pytest.warns(UserWarning, match="64x32 are scaled to fit the first one's 48x32"):
        frames = video.read(tmp_path / "joined.h264").frames
    assert (
        not frames[6:, :, :4].any() and (frames[6:, :, 4:28] - ramp(6, 24, 48)).abs().max() < 0.03
    )
    for width in (4, 5):
        Image.new("RGB", (width, 3)).save(tmp_path / f"{width}.png")
    assert "5.png: the frame size changes from 4x3 to 5x3" in refusal(tmp_path)


def test_frames_past_the_size_limit_are_refused(tmp_path):
    Image.new("L", (16385, 1)).save(tmp_path / "a.png")
    assert "limit" in refusal(tmp_path / "a.png")
    assert "limit" in refusal(make(tmp_path / "a.mkv", torch.zeros(1, 3, 2, 16386), "ffv1"))


def test_no_url_is_opened(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"
        playlist = tmp_path / "a.m3u8"
        playlist.write_text(
            f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n"
        )
        assert "never a URL" in refusal(url)
        assert "playlist" in refusal(playlist)
        monkeypatch.setattr(_container, "_PLAYLIST_MARKS", ())  # a kind that we fail to recognise
        assert "not a video" in refusal(playlist)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_clip_too_big_for_memory_is_refused_before_decoding(tmp_path, monkeypatch):
    path = make(tmp_path / "a.mp4", ramp(20))
    monkeypatch.setattr(_reading, "available_memory", lambda: ramp(10).nbytes)
    assert len(video.read(path, count=5).frames) == len(video.read(path, start=15).frames) == 5
    assert sum(map(len, video.read_chunks(path, 5))) == 20
    monkeypatch.delattr("rbtorch.video._decoding.VideoFile.frames")
    with pytest.raises(MemoryError, match="read_chunks"):
        video.read(path)


def test_bad_ranges_name_the_argument(tmp_path):
    path = make(tmp_path / "a.mp4", ramp())
    assert "start=6 is past the last frame" in refusal(path, start=6)
    with pytest.raises(ValueError, match="start must be at least 0"):
        video.read(path, start=-1)
    with pytest.raises(TypeError, match="count must be an integer"):
        video.read(path, count=1.5)
    with pytest.raises(ValueError, match="size must be at least 1"):
        video.read_chunks(path, 0)
