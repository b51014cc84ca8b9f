"""Reading, writing and measuring video.

Video is a floating-point tensor ``(T, 3, H, W)`` of RGB values in [0, 1]. A path is a video file,
a picture, or a folder of numbered pictures. PyAV and Pillow load when a file needs them.
"""

from rbtorch.video._info import Clip, ColorTags, Details, Info
from rbtorch.video._metrics import psnr, relative_error, ssim
from rbtorch.video._reading import probe, read, read_chunks, read_clips
from rbtorch.video._samples import sample
from rbtorch.video._streaming import Comparison, compare, transform
from rbtorch.video._writing import Writer, write

__all__ = [
    "Clip",
    "ColorTags",
    "Comparison",
    "Details",
    "Info",
    "Writer",
    "compare",
    "probe",
    "psnr",
    "read",
    "read_chunks",
    "read_clips",
    "relative_error",
    "sample",
    "ssim",
    "transform",
    "write",
]
