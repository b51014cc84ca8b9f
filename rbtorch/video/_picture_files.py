"""The pages of one picture file: through tifffile, pillow-heif or Pillow."""

import io
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from PIL import Image, ImageFile, ImageSequence

from rbtorch._common.frames import MAX_PIXELS, check_size
from rbtorch.video._info import Details

Page = tuple[torch.Tensor, Details]

_PILLOW_FORMATS = "PNG JPEG BMP DIB WEBP PPM GIF AVIF HEIF JPEG2000 QOI TIFF TGA".split()  # noqa: SIM905
_TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_HEIF_BRANDS = re.compile(rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)", re.DOTALL)
_ORIENTATION = 0x0112
_FOLDERS, _INTEROPERABILITY = (34665, 34853), 40965  # EXIF and GPS; one within the first
_DESCRIPTIVE_TAGS = {271, 272, 306, 315, 33432, *_FOLDERS}  # make, model, date, artist, copyright
_FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}
_LEAST_DELAY, _BROWSERS_DELAY = 20, 100  # ms; browsers lengthen a shorter one


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def is_heif(path: Path) -> bool:
    return bool(_HEIF_BRANDS.match(head := _head(path))) and b"avi" not in head


@contextmanager
def _plain_errors(path: Path) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            yield
        except Image.DecompressionBombError as error:
            raise ValueError(f"{path}: past the limit of {MAX_PIXELS:,} pixels") from error
        except Image.UnidentifiedImageError as error:
            cause = (
                "AVIF needs Pillow 11.3 or later"
                if b"ftypavi" in _head(path) and "AVIF" not in Image.OPEN
                else "not a picture or a video"
            )
            raise ValueError(f"{path}: {cause}") from error
        except (OSError, SyntaxError, EOFError, RuntimeError, ValueError, struct.error) as error:
            if str(path) in str(error):
                raise
            raise ValueError(f"{path}: the picture is damaged or truncated ({error})") from error


def _pillow(path: Path) -> Image.Image:
    if is_heif(path):
        try:
            import pillow_heif
        except ImportError:
            raise ValueError(
                f'{path}: reading HEIC needs the extra: pip install "rbtorch[heic]"'
            ) from None
        pillow_heif.register_heif_opener()
    Image.init()
    return Image.open(path, formats=[name for name in _PILLOW_FORMATS if name in Image.OPEN])


def _is_animated(image: Image.Image) -> bool:
    """The further pictures of a JPEG or an HEIC are depth maps and the like."""
    return image.format in ("GIF", "PNG", "WEBP", "AVIF") and getattr(image, "is_animated", False)


def _full_pages(tiff: Any) -> list[Any]:
    """Without thumbnails and masks."""
    pages = [page.aspage() for page in tiff.pages]
    if not pages:
        raise EOFError("it has no pages")
    return [page for page in pages if not (page.is_reduced or page.is_mask)] or pages


def page_sizes(path: Path) -> list[tuple[int, int]]:
    """Each page's upright height and width, without decoding."""
    with _plain_errors(path):
        if _head(path).startswith(_TIFF_MARKS):
            import tifffile

            with tifffile.TiffFile(path) as tiff:
                found = [
                    (p.imagelength, p.imagewidth, p.tags.valueof(_ORIENTATION, 1))
                    for p in _full_pages(tiff)
                ]
        else:
            with _pillow(path) as image:
                count = getattr(image, "n_frames", 1) if _is_animated(image) else 1
                has_exif = image.format != "PNG" or "exif" in image.info  # or Pillow decodes it all
                found = [
                    (
                        image.height,
                        image.width,
                        image.getexif().get(_ORIENTATION, 1) if has_exif else 1,
                    )
                ] * count
    for height, width, _ in found:
        check_size(path, height, width)
    return [(w, h) if orientation in (5, 6, 7, 8) else (h, w) for h, w, orientation in found]


def pages(path: Path) -> Iterator[Page]:
    """Upright RGB ``(3, H, W)`` in uint8 or uint16."""
    source = _tiff_pages(path) if _head(path).startswith(_TIFF_MARKS) else _pillow_pages(path)
    while True:
        with _plain_errors(path):
            page = next(source, None)
        if page is None:
            return
        yield page


def _page(samples: np.ndarray, orientation: int, details: Details) -> Page:
    """``samples`` is ``(H, W, C)``: grey or RGB, each with or without alpha."""
    samples = samples.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else samples
    if details.dpi and not all(1 < value < 65536 for value in details.dpi):
        details = details._replace(dpi=None)
    planes = np.flip(samples, _FLIPS.get(orientation, ())).transpose(2, 0, 1)
    colours = planes[:3] if len(planes) > 2 else planes[:1].repeat(3, 0)
    if len(planes) in (2, 4) and planes[-1].min() < np.iinfo(planes.dtype).max:
        details = details._replace(
            alpha=torch.from_numpy(planes[-1] / np.float32(np.iinfo(planes.dtype).max))
        )
    if details.icc_profile and details.icc_profile[16:20] != b"RGB ":  # it would misdescribe RGB
        details = details._replace(icc_profile=None)
    return torch.from_numpy(colours.copy()), details


def _exif(image: Image.Image) -> bytes | None:
    """Without the orientation, which is applied, and a TIFF's layout."""
    given, kept = image.getexif(), Image.Exif()
    for tag in given:
        if tag != _ORIENTATION and (image.format != "TIFF" or tag in _DESCRIPTIVE_TAGS):
            kept[tag] = dict(given.get_ifd(tag)) if tag in _FOLDERS else given[tag]
    if _INTEROPERABILITY in kept.get(_FOLDERS[0], ()):
        kept[_FOLDERS[0]][_INTEROPERABILITY] = given.get_ifd(_INTEROPERABILITY)
    try:
        return kept.tobytes() if kept else None
    except (TypeError, ValueError, struct.error):  # a camera's tag of the wrong type
        warnings.warn("EXIF data that breaks the standard is left out", stacklevel=2)
        return None


def _dpi(image: Image.Image) -> tuple[float, float] | None:
    across, down = map(float, image.info.get("dpi", (0, 0)))
    return (across, down) if across > 1 and down > 1 else None


def plays(path: Path) -> int:
    """A GIF counts its repeats, and plays once without a count; other animations count plays."""
    if _head(path).startswith(_TIFF_MARKS):
        return 0
    with _plain_errors(path), _pillow(path) as image:
        loop = image.info.get("loop")
        if image.format != "GIF":
            return loop or 0
        return 1 if loop is None else loop and loop + 1


def _as_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if image.mode == "LAB" or (image.mode == "CMYK" and profile):
        from PIL import ImageCms

        source = (
            ImageCms.createProfile("LAB") if image.mode == "LAB" else io.BytesIO(profile or b"")
        )
        converted = ImageCms.profileToProfile(
            image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
        assert converted is not None
        return converted
    return image.convert("RGBA" if image.has_transparency_data else "RGB")


def _deep_samples(path: Path, image: Image.Image) -> np.ndarray | None:
    """Pillow would cut 16-bit colour to 8 bits."""
    if image.format == "PNG" and _head(path)[24] == 16 and not _is_animated(image):
        import imagecodecs

        return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    is_colour_ppm = image.format == "PPM" and image.mode == "RGB"
    if is_colour_ppm and cast(ImageFile.ImageFile, image).tile[0][0] == "ppm":  # not 8 bits
        from rbtorch.video._container import open_input

        with open_input(path) as container:
            return next(container.decode(video=0)).to_ndarray(format="rgb48le")
    if image.mode == "F" or image.mode.startswith("I"):
        values = np.atleast_3d(np.array(image))
        return _as_levels(path, values if image.mode == "F" else values.astype(np.uint16), 16)
    return None


def _pillow_pages(path: Path) -> Iterator[Page]:
    with _pillow(path) as image:
        check_size(path, image.height, image.width)
        is_animated = _is_animated(image)
        for page in ImageSequence.Iterator(image) if is_animated else [image]:
            profile, samples = page.info.get("icc_profile"), _deep_samples(path, page)
            samples = np.array(_as_rgb(page, profile)) if samples is None else samples
            gamma = None if profile or "srgb" in page.info else page.info.get("gamma")
            details = Details(None, path.name, None, profile, _exif(page), _dpi(page), gamma)
            if is_animated:
                delay = round(page.info.get("duration", 0))
                is_too_short = delay < _LEAST_DELAY and (image.format == "GIF" or not delay)
                details = details._replace(
                    duration=Fraction(_BROWSERS_DELAY if is_too_short else delay, 1000)
                )
            yield _page(samples, page.getexif().get(_ORIENTATION, 1), details)


def _as_levels(path: Path, values: np.ndarray, bits: int) -> np.ndarray:
    if values.dtype.kind in "bu" and bits in (8, 16):
        return values.astype(f"u{bits // 8}")
    white = 1.0 if values.dtype.kind == "f" else 2.0 ** (bits - (values.dtype.kind == "i")) - 1
    if not np.isfinite(values).all():
        warnings.warn(f"{path}: values that are not finite are read as black", stacklevel=2)
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    low, high = float(values.min()), float(values.max())
    if high > 2 * white or (bits > 16 and values.dtype.kind != "f"):  # counts, not shares of white
        white = next((top for top in (255, 65535) if high <= top), high)
        warnings.warn(
            f"{path}: its values reach {high:g}, so {white:g} is read as white", stacklevel=2
        )
    if low < -1e-3 * white or high > 1.001 * white:
        warnings.warn(
            f"{path}: values from {low:g} to {high:g} are clipped to 0 and {white:g}", stacklevel=2
        )
    dtype = np.uint8 if bits <= 8 else np.uint16
    return np.rint((values.astype(np.float32) / white).clip(0, 1) * np.iinfo(dtype).max).astype(
        dtype
    )


def _tiff_pages(path: Path) -> Iterator[Page]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        if (tiff.is_imagej or tiff.is_ome) and "C" in tiff.series[0].axes:
            warnings.warn(
                f"{path}: its channels are read as frames; for colour, save it as RGB", stacklevel=2
            )
        full_pages, exif = _full_pages(tiff), _tiff_exif(path)
        for page in full_pages:
            check_size(path, page.imagelength, page.imagewidth)
            if any(
                start + n > tiff.filehandle.size
                for start, n in zip(page.dataoffsets, page.databytecounts)
            ):
                raise EOFError("its data ends early")
            profile = page.tags.valueof("InterColorProfile")
            dpi = page.get_resolution("inch") if page.resolutionunit in (2, 3) else None
            details = Details(name=path.name, icc_profile=profile, exif=exif, dpi=dpi)
            yield _page(
                _tiff_samples(path, page, profile), page.tags.valueof(_ORIENTATION, 1), details
            )


def _tiff_exif(path: Path) -> bytes | None:
    if _head(path).startswith(b"MM\0+"):  # Pillow takes big-endian BigTIFF for corrupt
        return None
    try:
        with _pillow(path) as image:
            return _exif(image)
    except (
        Image.UnidentifiedImageError,
        TypeError,
        ValueError,
    ):  # a layout that only tifffile knows
        return None


def _tiff_samples(path: Path, page: Any, profile: bytes | None) -> np.ndarray:
    kind = getattr(page.photometric, "name", page.photometric)
    if kind == "YCBCR" and page.compression in (6, 7):  # JPEG decodes to RGB
        kind = "RGB"
    if (
        kind not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED", "CIELAB", "YCBCR")
        or page.imagedepth > 1
    ):
        raise ValueError(f"{path}: a TIFF of kind {kind} is not read; export it as grey or RGB")
    values = page.asarray()
    values = np.atleast_3d(np.moveaxis(values, 0, -1) if page.axes[0] == "S" else values)
    if kind == "PALETTE":
        table = page.colormap.T
        return (table if table.max() > 255 else table.astype(np.uint8))[values[..., 0].astype(int)]
    samples = _as_levels(path, values, page.bitspersample)
    white = np.iinfo(samples.dtype).max
    if kind in ("SEPARATED", "CIELAB", "YCBCR"):
        if samples.itemsize > 1:
            warnings.warn(f"{path}: its colours are converted to RGB in 8 bits", stacklevel=2)
            samples = (samples >> 8).astype(np.uint8)
        mode, count = {"SEPARATED": ("CMYK", 4), "CIELAB": ("LAB", 3), "YCBCR": ("YCbCr", 3)}[kind]
        image = Image.frombytes(mode, samples.shape[1::-1], samples[..., :count].tobytes())
        return np.array(_as_rgb(image, profile))
    count, extra = 3 if kind == "RGB" else 1, tuple(page.extrasamples[:1])
    if samples.shape[2] > count + (extra in ((1,), (2,))):
        warnings.warn(
            f"{path}: {samples.shape[2]} channels, of which the first {count} are read",
            stacklevel=2,
        )
    colours = white - samples[..., :count] if kind == "MINISWHITE" else samples[..., :count]
    if extra not in ((1,), (2,)):
        return colours
    alpha = samples[..., count : count + 1]
    if extra == (1,):  # premultiplied
        colours = np.rint(colours * (white / alpha.clip(1))).clip(0, white).astype(samples.dtype)
    return np.concatenate([colours, alpha], -1)
