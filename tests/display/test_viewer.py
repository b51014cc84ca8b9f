"""The viewer, in headless Chromium."""

import os
import shutil

import pytest
import torch

import rbtorch as rb
from rbtorch.cli import main

NASTY = "</script><img src=x onerror=alert(1)> $x$ <!-- data --> é"
READ_CANVAS = """([x, y]) => [
    ...document.getElementById("view").getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)
]"""


@pytest.fixture(scope="module")
def browser():
    names = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on PATH, or named by the variable CHROMIUM")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic"]
        yield driver.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def tab(browser):
    """Offline. Any error, dialog or request fails the test."""
    tab, events = browser.new_page(viewport={"width": 800, "height": 500}, offline=True), []
    for kind in ("pageerror", "dialog"):
        tab.on(kind, lambda event: events.append(event))
    tab.on("request", lambda request: request.url.startswith("data:") or events.append(request))
    yield tab
    tab.close()
    assert not events


def shows(frame, selector, text):
    from playwright.sync_api import expect

    expect(frame.locator(selector)).to_have_text(text)


def drawn(frame, row, column, zoom, size=(12, 16)):
    """The colour in the middle of a pixel of the centred picture."""
    width, height = frame.locator("#view").evaluate("view => [view.width, view.height]")
    x, y = width / 2 + (column + 0.5 - size[1] / 2) * zoom, height / 2 + (row + 0.5 - 6) * zoom
    return frame.evaluate(READ_CANVAS, [int(x), int(y)])


def test_the_keyboard_wipes_zooms_and_steps_through_exact_pixels(tab):
    before, after = torch.randint(256, (2, 3, 3, 12, 16), dtype=torch.uint8)
    tab.set_content(rb.display.compare({"before": before, "after": after / 255}).html)
    shows(tab, "#position", "frame 0")
    for key in ["1", "+", "+", "+", "+", ".", "."]:
        tab.keyboard.press(key)
    shows(tab, "#position", "frame 2")
    shows(tab, "#zoom", "1600%")
    assert drawn(tab, 3, 2, 16) == before[2, :, 3, 2].tolist()
    assert drawn(tab, 9, 9, 16) == after[2, :, 9, 9].tolist()
    for key in "]]]":
        tab.keyboard.press(key)
    assert drawn(tab, 9, 9, 16) == before[2, :, 9, 9].tolist()
    tab.keyboard.press("ArrowRight")
    values = (" ".join(map(str, clip[2, :, 6, 12].tolist())) for clip in (before, after))
    shows(tab, "#pixel", "x 12, y 6: " + " | ".join(values))


def test_in_a_notebook_labels_stay_text_and_the_difference_has_its_psnr(tab):
    truth = torch.full((2, 1, 12, 16), 0.4)
    clips = {NASTY: truth + torch.tensor([0.1, 0.01]).view(2, 1, 1, 1), "darker": truth - 0.02}
    tab.set_content(rb.display.compare(clips, reference=truth, fps=5)._repr_html_())
    frame = tab.frames[1]
    shows(frame, "#left-score", "20.00 dB (mean 30.00 dB)")
    assert frame.locator("#left option").all_text_contents() == [NASTY, "darker", "reference"]
    frame.select_option("#left", "reference")
    frame.click("#difference")
    frame.locator("#gain:enabled").wait_for()
    assert drawn(frame, 6, 8, 1) == [128 + 4 * (97 - 102)] * 3
    frame.locator("#view").press(" ")
    shows(frame, "#position", "frame 1")
    shows(frame, "#position", "frame 0")


def test_the_command_writes_the_page_of_an_excerpt(tab, tmp_path, capsys):
    clip = torch.randint(200, (5, 3, 12, 16)) / 255
    paths = [tmp_path / name for name in ("a", "b", "page.html")]
    rb.video.write(paths[0], clip)
    rb.video.write(paths[1], clip + 51 / 255)
    command = ["compare", *map(str, paths[:2]), "--html", str(paths[2]), "--start", "3"]
    assert main(command) == 0 and "13.98 dB" in capsys.readouterr().out
    assert main(command) == 1 and "exists" in capsys.readouterr().err
    tab.set_content(paths[2].read_text("utf-8"))
    shows(tab, "#right-score", "13.98 dB (mean 13.98 dB)")
    tab.keyboard.press(",")
    shows(tab, "#position", "frame 4")


def test_an_identical_frame_is_left_out_of_the_mean(tab):
    truth = torch.full((3, 1, 12, 16), 0.4)
    near = truth + torch.tensor([0, 0.1, 0.01]).view(3, 1, 1, 1)
    tab.set_content(rb.display.compare({"near": near, "same": truth + 0}, reference=truth).html)
    shows(tab, "#left-score", "identical (mean 30.00 dB, without 1 identical)")
    shows(tab, "#right-score", "identical")


def test_the_page_has_the_commands_peak(tab, tmp_path):
    a, b, page = (tmp_path / name for name in ("a.png", "b.png", "page.html"))
    for path, level in ((a, 100), (b, 110)):
        rb.video.write(path, torch.full((1, 3, 12, 16), level / 255))
    assert main(["compare", str(a), str(b), "--peak", "paper", "--html", str(page)]) == 0
    tab.set_content(page.read_text("utf-8"))
    shows(tab, "#right-score", "20.00 dB")


def test_the_mouse_moves_only_what_it_drags_and_leaves_the_keys_to_the_picture(tab):
    clip = torch.rand(2, 3, 12, 16)
    tab.set_viewport_size({"width": 500, "height": 500})
    tab.set_content(rb.display.compare({"long " * 20: clip / 2, "b": clip**2}, reference=clip).html)
    shows(tab, "#position", "frame 0")
    assert tab.locator("#right").bounding_box()["x"] > 250
    tab.mouse.move(250, 200)
    tab.mouse.down()
    tab.mouse.move(200, 200)
    tab.mouse.up()
    assert float(wipe := tab.input_value("#wipe")) < 45
    tab.mouse.dblclick(350, 200)
    shows(tab, "#zoom", "3200%")
    assert tab.input_value("#wipe") == wipe
    tab.click("#fit")
    tab.keyboard.press("1")
    place = tab.locator("#in").bounding_box()
    for _ in range(4):
        tab.click("#in")
    assert tab.locator("#in").bounding_box() == place
    tab.keyboard.press("ArrowRight")
    assert tab.text_content("#pixel").startswith("x 12,")


def test_a_clip_too_large_is_refused_from_its_first_frames():
    endless = torch.rand(1, 3, 100, 100).expand(10**7, -1, -1, -1)
    with pytest.raises(ValueError, match=r"holds about 6\d\d of these frames; pass fewer"):
        rb.display.compare({"a": endless, "b": endless})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (torch.rand(2, 3, 8, 9), "one length and size"),
        (torch.rand(2, 8, 8, 3), "must have shape"),
        (torch.full((2, 3, 8, 8), torch.nan), "NaN"),
        (torch.full((2, 3, 8, 8), torch.inf), "Inf"),
        (255 * torch.rand(2, 3, 8, 8), "on the scale"),
    ],
)
def test_clips_that_cannot_be_compared_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        rb.display.compare({"a": torch.rand(2, 3, 8, 8), "b": other})
