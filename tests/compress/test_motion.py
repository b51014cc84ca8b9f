"""Predicted chunks: they follow the motion, and decode as docs/rbv.md says on any machine."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from rbtorch import compress
from rbtorch.compress._predicted import chunk, fields, hierarchy, prediction, syntax
from rbtorch.compress._reading import stored_chunks
from tests.compress.clips import face, psnr
from tests.footage import photograph


def pan(frames, speed, size=(64, 96)):
    scene = photograph()[None, :, 300:700, 200:900]
    cuts = (scene[..., : 2 * size[0], speed * t :][..., : 2 * size[1]] for t in range(frames))
    return (255 * F.avg_pool2d(torch.cat(list(cuts)), 2)).round() / 255


def stored(path):
    ((*_, only),) = stored_chunks(path, 0, None, lead=0, salvage=False)
    return only


def test_a_pan_costs_a_fraction_of_its_frames_alone(tmp_path):
    frames = pan(17, 3)
    together = compress.write(tmp_path / "a.rbv", frames, psnr=34).size
    assert 34 <= psnr(frames, compress.read(tmp_path / "a.rbv").frames) <= 34.5
    assert together < 17 * compress.write(tmp_path / "b.rbv", frames[:1], psnr=34).size / 5


def test_a_cut_within_a_chunk_costs_about_as_much_as_two_chunks(tmp_path):
    frames = torch.cat([face(6).flip(-2), face(6)])
    within = compress.write(tmp_path / "a.rbv", frames, psnr=34).size
    assert within < 1.2 * compress.write(tmp_path / "b.rbv", frames, psnr=34, chunk_size=6).size


@pytest.mark.parametrize("span", [1, 2, 5, 16, 64])
def test_every_frame_comes_once_and_after_its_sources(span):
    for frames in range(1, 65):
        done = set()
        for together in hierarchy.rounds(frames, span):
            for link in together:
                assert {*link.sources, link.parent} - {None} <= done and link.frame not in done
            done |= {link.frame for link in together}
        assert done == set(range(frames))
        links = hierarchy.links(frames, span)
        leaned_on = {source for link in links for source in link.sources}
        assert all(k.temporal_layer or len(k.sources) < 2 for k in links if k.frame in leaned_on)


def test_steady_motion_is_inherited_exactly():
    links = hierarchy.links(9, 8)
    field = np.broadcast_to(np.array([800, -160])[:, None, None], (1, 2, 5, 6))
    middle = fields.inherited(links[4], links[8], field)
    assert middle[..., 2, 2].tolist() == [[400, -80], [-400, 80]]
    assert fields.inherited(links[6], links[4], middle)[..., 2, 2].tolist() == [
        [200, -40],
        [-200, 40],
    ]


def warped_in_double(picture, field):
    """Torch's bicubic is the same Keys kernel as OpenCV's."""
    height, width = picture.shape[1:]
    nodes = torch.from_numpy(field.astype(float))[None]
    sides = [16 * (count - 1) + 1 for count in nodes.shape[2:]]
    shifts = F.interpolate(nodes, sides, mode="bilinear", align_corners=True)[0, :, 1::2, 1::2]
    x, y = (1024 * shifts[:, :height, :width]).round().div(1024).round() / 32
    x, y = x + torch.arange(width), y + torch.arange(height)[:, None]
    grid = torch.stack([(2 * x + 1) / width - 1, (2 * y + 1) / height - 1], -1)[None]
    planes = torch.from_numpy(picture).double()[None]
    parts = [
        F.grid_sample(part, grid, mode, "border", align_corners=False)
        for part, mode in ((planes[:, :1], "bicubic"), (planes[:, 1:], "bilinear"))
    ]
    return torch.cat(parts, 1)[0].float().numpy()


def test_another_machines_rounding_does_not_drift(tmp_path, monkeypatch):
    compress.write(tmp_path / "a.rbv", pan(33, 3, (40, 52)), psnr=36)
    ours = np.stack(list(chunk.decode(stored(tmp_path / "a.rbv"), None, 65535)))
    monkeypatch.setattr(prediction, "warped", warped_in_double)
    theirs = np.stack(list(chunk.decode(stored(tmp_path / "a.rbv"), None, 65535)))
    assert 0 < np.abs(ours.astype(int) - theirs).max() <= 2  # of 65,535


def test_wild_motion_under_valid_checksums_stays_within_the_frame(tmp_path):
    compress.write(tmp_path / "a.rbv", face(5), psnr=30)
    original, generator = stored(tmp_path / "a.rbv"), np.random.default_rng(0)
    for reach in (3, 300, 2**19 - 1):
        motions = {
            t: own._replace(
                inherits=True,
                corrections=[generator.integers(-reach, reach, c.shape) for c in own.corrections],
            )
            for t, own in original.motions.items()
        }
        wild = syntax.unpack(syntax.pack(original._replace(motions=motions)), 5, 37, 50)
        assert np.array_equal(wild.motions[2].corrections[4], motions[2].corrections[4])
        frames = np.stack(list(chunk.decode(wild, None, 255)))
        assert frames.shape == (5, 3, 37, 50) and 40 < frames.mean() < 200
