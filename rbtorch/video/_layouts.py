"""RGB frames in the pixel layout and the colour coding that a video codec takes."""

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from PIL import Image

from rbtorch.video import _yuv
from rbtorch.video._formats import Y4M, Format, Trait, is_wide_or_hdr
from rbtorch.video._info import ColorTags, Frame, Info

_MATRICES = {
    1: Colorspace.ITU709,
    5: Colorspace.ITU601,
    6: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    9: Colorspace.BT2020,
}
_GIF_ASPECTS = 16 / 64, 270 / 64  # its header has one byte, n, for (n + 15) / 64
_RGB = 0  # as a matrix
_EXACT = Interpolation.AREA | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INP


class Layout:
    """Chooses the layout that keeps the most of a video in a format, and converts frames to it.

    Attributes:
        name: FFmpeg's.
        color: the tags to write.
        chroma: ``"420"``, ``"422"`` or ``"444"``.
        bits: for each sample.
    """

    def __init__(self, format: Format, info: Info) -> None:
        self._codec, self._reformatter = format.codec, VideoReformatter()
        self.has_alpha = info.has_alpha and format.holds(Trait.ALPHA)
        self.color, self.chroma = _tags(format, info), _chroma(format, info, self.has_alpha)
        depths = [n for n in (8, 10, 16) if n <= format.bits]
        self.bits = next((n for n in depths if n >= info.bit_depth), format.bits)
        self.bits = 10 if format.codec == "prores" else self.bits
        self._matrix = self.color.matrix
        if self._matrix not in _MATRICES:
            self._matrix = _yuv.assumed_matrix(info.height, info.width)
        self._opaque = f"yuv{self.chroma}p" + (f"{self.bits}le" if self.bits > 8 else "")
        self.name = self._opaque.replace("yuv", "yuva") if self.has_alpha else self._opaque
        if format.codec == "gif":
            self.name = "pal8"
        elif format.codec == "ffv1":  # RGB, since Y'CbCr would round the result
            layouts = ("bgr0", "bgra") if self.bits == 8 else ("gbrp16le", "gbrap16le")
            self.name = layouts[self.has_alpha]

    @property
    def range(self) -> ColorRange:
        return ColorRange.JPEG if self.color.full_range else ColorRange.MPEG

    def convert(self, frame: Frame) -> av.VideoFrame:
        if self._codec == "gif":
            return _with_palette(frame.interleaved())
        picture = self._as_rgb(frame) if self._codec == "ffv1" else self._as_yuv(frame)
        picture.colorspace, picture.color_primaries, picture.color_trc = self.color[:3]
        picture.color_range = self.range
        return picture

    def _as_rgb(self, frame: Frame) -> av.VideoFrame:
        if self.bits > 8:
            return av.VideoFrame.from_ndarray(frame.interleaved(self.has_alpha), self.name)
        picture = av.VideoFrame.from_ndarray(frame.interleaved(True), "rgba")
        return self._reformatter.reformat(picture, format=self.name, threads=1)

    def _as_yuv(self, frame: Frame) -> av.VideoFrame:
        pixels = frame.interleaved()
        if self.bits == 8:
            source = av.VideoFrame.from_ndarray(pixels, "rgb24")
        else:
            source = _yuv.deep_frame(pixels, self._matrix, self.bits, self.color.full_range)
        opaque = self._reformatter.reformat(
            source,
            format=self._opaque,
            dst_colorspace=_MATRICES[self._matrix],
            dst_color_range=self.range,
            interpolation=_EXACT,
            threads=1,
        )
        if not self.has_alpha:
            return opaque
        picture = av.VideoFrame(opaque.width, opaque.height, self.name)
        dtype, alpha = np.uint8 if self.bits == 8 else np.uint16, frame.details.alpha
        opacity = np.rint((2**self.bits - 1) * (1 if alpha is None else alpha.numpy()))
        for plane, values in zip(
            _yuv.planes(picture, dtype), [*_yuv.planes(opaque, dtype), opacity]
        ):
            plane[:] = values
        return picture


def fits_aspect(format: Format, info: Info) -> bool:
    """FFmpeg drops a ratio that would squeeze a side to less than a pixel."""
    aspect = info.pixel_aspect
    if format.codec == "gif" and not _GIF_ASPECTS[0] <= aspect <= _GIF_ASPECTS[1]:
        return False
    return format is Y4M or min(info.width * aspect, info.height / aspect) >= 1


def _chroma(format: Format, info: Info, has_alpha: bool) -> str:
    """4:2:0 plays everywhere, so it is the default; but H.264 allows it only at even sizes."""
    chroma = info.chroma or "420"
    if format.codec == "prores":
        chroma = "444" if has_alpha else max(chroma, "422")
    if has_alpha and format.codec == "vp9" and chroma == "420":
        return chroma  # the only layout with transparency that browsers play
    return "444" if info.width % 2 or (info.height % 2 and chroma == "420") else chroma


def _tags(format: Format, info: Info) -> ColorTags:
    """Untagged video stays so, which every player shows as before. RGB gets a matrix named."""
    color = info.color
    if color.matrix not in _MATRICES and not info.is_untagged:
        primaries, transfer = (1 if tag in (0, 2, 3) else tag for tag in color[1:3])
        color = ColorTags(9 if primaries == 9 else 1, primaries, transfer, color.full_range)
    if format.codec == "ffv1":
        return color._replace(matrix=_RGB, full_range=True)
    if format.codec == "prores":  # it has no flag for the range
        return color._replace(full_range=False)
    if not (format.holds(Trait.COLOR) or is_wide_or_hdr(color)):  # a reader will assume a matrix
        return color._replace(matrix=_yuv.UNSPECIFIED)
    return color


def _with_palette(pixels: np.ndarray) -> av.VideoFrame:
    image = Image.fromarray(pixels)
    if image.getcolors(256):  # they fit, and median cut keeps them exactly
        image = image.quantize(256, method=Image.Quantize.MEDIANCUT)
    else:
        image = image.quantize(255, method=Image.Quantize.FASTOCTREE)
    colors = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
    palette = np.full((256, 4), 255, np.uint8)  # alpha, red, green, blue
    palette[: len(colors), 1:] = colors
    return av.VideoFrame.from_ndarray((np.array(image), palette), "pal8")  # type: ignore[arg-type]
