"""Makes and inspects small video files with PyAV alone, so that rbtorch is not its own oracle."""

from fractions import Fraction

import av
import numpy as np
import torch

# The weights of red and blue in luma, by H.273 code point.
WEIGHTS = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}


def ramp(count=6, height=32, width=48):
    """Smooth frames, each brighter than the last, with no symmetry."""
    y, x = torch.meshgrid(torch.linspace(0, 1, height), torch.linspace(0, 1, width), indexing="ij")
    picture = torch.stack([0.1 + 0.3 * x, 0.2 + 0.3 * y, 0.4 - 0.2 * x * y])
    frames = picture + torch.linspace(0, 0.4, count)[:, None, None, None]
    return (255 * frames).round() / 255


def noise(count=12, height=32, width=48):
    generator = torch.Generator().manual_seed(0)
    return torch.randint(256, (count, 3, height, width), generator=generator) / 255


def as_arrays(frames):
    return (255 * frames).round().byte().permute(0, 2, 3, 1).contiguous().numpy()


def make(path, frames, codec="libx264", pix_fmt="yuv420p", *, times=None, audio=None, **settings):
    """``times`` are in milliseconds, ``audio`` names a codec, and ``prepare`` edits the stream."""
    with av.open(f"file:{path}", "w", container_options=settings.get("options", {})) as container:
        quality = {"crf": "4"} if codec.startswith("lib") else {}
        stream = container.add_stream(codec, rate=25, options=quality)
        context = stream.codec_context
        context.height, context.width = frames.shape[2:]
        context.pix_fmt, context.bit_rate = pix_fmt, 2_000_000
        if times:
            context.time_base = Fraction(1, 1000)
        settings.get("prepare", lambda stream: None)(stream)
        sound = audio and container.add_stream(audio, rate=48000, layout="mono")
        for index, pixels in enumerate(as_arrays(frames)):
            frame = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            if times:
                frame.pts, frame.time_base = times[index], Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if sound:
            add_tone(container, sound)
    return path


def add_tone(container, stream):
    """Half a second of 440 Hz."""
    wave = 0.5 * np.sin(2 * np.pi * 440 * np.arange(24000) / 48000)
    frame = av.AudioFrame.from_ndarray(wave[None].astype(np.float32), format="flt", layout="mono")
    frame.sample_rate, frame.pts, frame.time_base = 48000, 0, Fraction(1, 48000)
    container.mux(stream.encode(frame))
    container.mux(stream.encode())


def yuv_levels(color, matrix, full, bits):
    """The standard's own formula."""
    red, blue = WEIGHTS[matrix]
    luma = np.dot(color, [red, 1 - red - blue, blue])
    chroma = np.array([(color[2] - luma) / (2 - 2 * blue), (color[0] - luma) / (2 - 2 * red)])
    if full:
        return np.array([luma, *chroma]) * (2**bits - 1) + np.array([0, 1, 1]) * 2 ** (bits - 1)
    return np.array([16 + 219 * luma, *(128 + 224 * chroma)]) * 2 ** (bits - 8)


def make_flat(path, levels, pix_fmt, size=(16, 16), **tags):
    """One lossless frame for each (Y, U, V) in ``levels``."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", rate=25)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *size, pix_fmt
        for values in levels:
            frame = av.VideoFrame(size[1], size[0], pix_fmt)
            for plane, value in zip(frame.planes, values):
                np.frombuffer(plane, np.uint16 if "le" in pix_fmt else np.uint8)[:] = round(value)
            for name, tag in tags.items():
                setattr(frame, name, tag)
                if not stream.codec_context.is_open:
                    setattr(stream.codec_context, name, tag)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def decode(path):
    with av.open(f"file:{path}") as container:
        return list(container.decode(video=0))


def sound_of(path):
    """The duration in seconds and the pitch in Hz."""
    with av.open(str(path)) as container:
        frames = list(container.decode(audio=0))
    wave = np.concatenate([frame.to_ndarray()[0] for frame in frames])
    seconds = len(wave) / frames[0].sample_rate
    return seconds, np.abs(np.fft.rfft(wave)).argmax() / seconds
