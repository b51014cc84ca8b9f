"""The filter that needs nothing but the clip: an analysis, and a restoration from it."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from rbtorch._common.checks import require_choice, require_non_negative
from rbtorch._common.clips import as_clip, as_clips
from rbtorch._kernels.kernel import without_autocast
from rbtorch._restoring.building import FixedInitialisation, shipped_weights
from rbtorch._restoring.filter import Filter, require_full_precision
from rbtorch._restoring.noise import require_noise
from rbtorch.deblur._blind.analysis.analyser import analyse
from rbtorch.deblur._blind.analysis.exposure import POOLED_FRAMES, Exposure, ExposureEstimator
from rbtorch.deblur._blind.analysis.result import Analysis
from rbtorch.deblur._blind.analysis.tracks import Flow
from rbtorch.deblur._blind.calibration import Calibration
from rbtorch.deblur._blind.restoration.candidates import FrameBlur
from rbtorch.deblur._blind.restoration.combiner import Combiner
from rbtorch.deblur._blind.restoration.first_pass import first_change
from rbtorch.deblur._blind.restoration.fusion import Fusion
from rbtorch.deblur._blind.restoration.restorer import Parts, Restorer
from rbtorch.deblur._estimation.pairs import in_colour
from rbtorch.deblur._extending import Groups, inherits, with_the_rest
from rbtorch.deblur._physics.blur import Blur
from rbtorch.deblur._physics.operators import as_weights
from rbtorch.deblur._training.blind_crops import BlindCrops
from rbtorch.deblur._training.blind_examples import Clip, with_first_passes
from rbtorch.deblur._uniform.model import Deblurrer
from rbtorch.motion._flow import FLOW_METHODS

_WINDOW_PIXELS, _WINDOW_FRAMES = 40_000_000, (4, 32)
_MOST_LEARNED_SHUTTER = 1.5  # an optimiser overshoots a true shutter of one
_LARGE_SIDE = 480  # from here, a third of a frame still holds a few patches


def _require_shutter(shutter: float) -> None:
    if isinstance(shutter, Tensor):
        raise TypeError("shutter must be a number here; give a tensor to analyse(shutter=...)")
    require_non_negative("shutter", shutter)
    if shutter > 1:
        raise ValueError(f"shutter must be from 0 to 1 (divide degrees by 360), got {shutter}")


def _shutters(shutter: float | Tensor, video: Tensor) -> Tensor:
    if not isinstance(shutter, Tensor):
        _require_shutter(shutter)
        return video.new_full((len(video),), shutter)
    if shutter.numel() != 1 and shutter.shape != video.shape[:1]:
        found = tuple(shutter.shape)
        raise ValueError(f"shutter must have one value or {len(video)}, got the shape {found}")
    least, most = (extreme.item() for extreme in shutter.detach().aminmax())
    if not 0 <= least <= most <= _MOST_LEARNED_SHUTTER:
        _require_shutter(most if least >= 0 else least)
    return shutter.to(video).flatten().expand(len(video))


def _require_flow(flow: object) -> None:
    if not callable(flow):
        require_choice("flow, unless it is a function,", flow, FLOW_METHODS)


def _first_camera() -> Calibration:
    """What the filters of 0.2.0 assumed."""
    return Calibration(tremor_time=1.0)


def _silent_fusion() -> Fusion:
    with FixedInitialisation():
        return Fusion()


class BlindDeblurrer(Filter, saved_as="blind"):
    """Removes camera shake, the blur of moving objects and a steady defocus, given only the clip.

    :meth:`analyse` follows each point from frame to frame, estimates the shutter, and so knows the
    blur at each place. Where that does not explain the frames, as after stabilisation, their
    spectra give the blur. Least squares is then solved for each frame and its neighbours, and an RB
    U-Net decides at each pixel how much of each solution to trust. A second one fuses each result
    with the two on either side.

    A photograph's blur comes from :func:`estimate_shake`. That, and a defocus that outweighs the
    motion, go to a :class:`Deblurrer`. A frame with no blur is returned unchanged.

    Gradients reach the input, the restoring networks, and all of a given :class:`Analysis`.

    Args:
        shutter: the share of the time between frames for which the shutter was open, from 0 to 1;
            a 180° shutter is 0.5. None estimates it, and 0 leaves all motion blur alone.
        defocus: whether to look for a defocus.
        noise: the noise's standard deviation on the scale [0, 1]. None estimates it.
        fast: work at a third of the size, or at half below 480p. That takes about a quarter of the
            time, and restores less fine detail. A photograph gets one kernel.
        flow: as in :meth:`analyse`.
        pretrained: start from the shipped weights. Otherwise it changes nothing at first.
        insist: keep the whole change, whatever its :func:`confidence`.

    Attributes:
        camera: what :func:`finetune` learns of a camera: its usual ``shutter``, to which nearby
            estimates are drawn by ``shutter_weight``; its gamma, as the bend ``tone_curve``; and
            factors on the estimates, ``log_defocus`` and ``log_noise``.
        blur: from :func:`fit`, the uniform blur nearest to its pair's. The filter does not use it.

    Example:
        >>> clip = rb.video.read(rb.video.sample("carphone_pristine"), count=4).frames
        >>> rb.deblur.BlindDeblurrer().restore(clip).shape
        torch.Size([4, 3, 144, 176])
    """

    context, margin = POOLED_FRAMES, None

    training_options: ClassVar = {"lr": 5e-4, "pull": 1.0, "average": True}

    def __init__(
        self,
        *,
        shutter: float | None = None,
        defocus: bool = True,
        noise: float | None = None,
        fast: bool = False,
        flow: Flow = "dis",
        pretrained: bool = True,
        insist: bool = False,
    ) -> None:
        super().__init__()
        self.shutter, self.defocus, self.noise, self.fast = shutter, defocus, noise, fast
        self._check_settings(flow)
        self.blur: Blur | None = None
        with FixedInitialisation():
            self.estimator, self.combiner = ExposureEstimator().requires_grad_(False), Combiner()
        self.fusion = _silent_fusion()
        self.lens, self.camera, self.insist = Deblurrer(), Calibration(), insist
        if pretrained:
            self.load_state_dict(self.state_dict() | shipped_weights(__package__))
        self.flow = flow

    def _check_settings(self, flow: Flow) -> None:
        _require_flow(flow)
        if self.noise is not None:
            require_noise(self.noise)
        if self.shutter is not None:
            _require_shutter(self.shutter)

    def _shrink(self, video: Tensor) -> int:
        if not self.fast:
            return 1
        return 3 if min(video.shape[-2:]) >= _LARGE_SIDE else 2

    def analyse(
        self,
        video: Tensor,
        flow: Flow | None = None,
        shutter: float | Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Analysis:
        """Find the motion, the exposure and the blur of ``video`` ``(T, 3 or 1, H, W)``.

        Gradients reach ``shutter`` and the weights of ``flow``, but not the video. The confidence
        needs a first restoration, so this takes most of the filter's time.

        Args:
            flow: a method of :func:`rbtorch.motion.optical_flow`, or a function of ``(source,
                target)``, both ``(N, 3, H, W)`` in [0, 1] with sides that 16 divides. It returns
                their flow ``(N, 2, H, W)``, or a list that ends with it, as torchvision's RAFT
                does. By default, the filter's.
            shutter: one value, or one for each frame. By default, the filter's.
            weights: as in :meth:`Deblurrer.forward`. A pixel with none is no evidence, and stays.
        """
        video = as_clip("video", video, grey=True).to(self.camera.log_noise)
        analysis = self._analyse(video, slice(None), flow, shutter, weights)
        if not self.insist:
            with torch.no_grad(), without_autocast(video.device):
                self._restorer(video, analysis, judges=True).judge_all()
        return analysis

    def _analyse(
        self,
        video: Tensor,
        frames: slice,
        flow: Flow | None = None,
        shutter: float | Tensor | None = None,
        weights: Tensor | None = None,
        progress: bool = False,
    ) -> Analysis:
        self._check_settings(flow := self.flow if flow is None else flow)
        require_full_precision(self)
        shutter = self.shutter if shutter is None else shutter
        with without_autocast(video.device):
            return analyse(
                video,
                frames,
                self.estimator,
                self.camera,
                shrink=self._shrink(video),
                flow=flow,
                shutter=None if shutter is None else _shutters(shutter, video),
                noise=self.noise,
                finds_defocus=bool(self.defocus),
                weights=as_weights(weights, video),
                progress=progress,
            )

    def exposure(self, video: Tensor) -> Exposure:
        """The exposure that :meth:`analyse` finds, in a fraction of its time.

        It seeks no shake in a photograph, so it may report a defocus where that finds a shake.
        """
        video = as_clip("video", video, grey=True).to(self.camera.log_noise)
        with torch.no_grad():
            return self._analyse(video, slice(0)).exposure

    def _restorer(
        self, video: Tensor, analysis: Analysis, judges: bool, progress: bool = False
    ) -> Restorer:
        camera = self.camera
        if not analysis._evidence.is_own_camera:
            camera = Calibration().to(camera.shutter).requires_grad_(False)
        parts = Parts(self.combiner, self.fusion, self.lens, camera)
        return Restorer(video, analysis, parts, judges, progress)

    def _restored(
        self,
        video: Tensor,
        frames: slice,
        analysis: Analysis | None = None,
        weights: Tensor | None = None,
        progress: bool = False,
    ) -> tuple[Tensor, Analysis]:
        judges = analysis is None and not self.insist
        analysis = analysis or self._analyse(video, frames, weights=weights, progress=progress)
        with without_autocast(video.device):
            return self._restorer(video, analysis, judges, progress).restored(frames), analysis

    def restore_window(
        self,
        video: Tensor,
        frames: slice,
        report: Callable[[Exposure], object] | None = None,
        *,
        weights: Tensor | None = None,
        inspect: Callable[[Analysis], object] | None = None,
        progress: bool = False,
    ) -> Tensor:
        """As :meth:`Filter.restore_window`. A subclass's own ``forward`` gets the whole window.

        Args:
            report: is called with those frames' exposure.
            weights: as in :meth:`analyse`.
            inspect: is called with the window's analysis, which is complete only for ``frames``.
            progress: show bars for the work on a photograph.
        """
        if inherits(self, BlindDeblurrer.forward):
            restored, analysis = self._restored(video, frames, None, weights, progress)
        elif report or inspect:
            restored, analysis = self(video)[frames], self._analyse(video, frames)
        else:
            return self(video)[frames]
        if report is not None:
            report(Exposure(*(field[frames] for field in analysis.exposure)))
        if inspect is not None:
            inspect(analysis)
        return restored

    def forward(
        self,
        video: Tensor,
        analysis: Analysis | Sequence[Analysis] | None = None,
        frames: slice | None = None,
    ) -> Tensor:
        """Deblur clips ``(*, T, 3 or 1, H, W)``.

        Args:
            analysis: from :meth:`analyse`, perhaps edited; for a batch, a list with one a clip.
            frames: return only these. The others are their context.
        """
        require_full_precision(self)
        if not isinstance(frames := slice(None) if frames is None else frames, slice):
            raise TypeError(f"frames must be a slice, such as slice(1, 2), got {frames!r}")
        video = as_clips(video, grey=True)
        clips = video.reshape(-1, *video.shape[-4:]).to(self.camera.log_noise.dtype)
        if analysis is None:
            results = [self._restored(clip, frames)[0] for clip in clips]
        else:
            given = analysis if isinstance(analysis, Sequence) else [analysis]
            if len(given) != len(clips) or not all(isinstance(x, Analysis) for x in given):
                raise ValueError(f"analysis must be {len(clips)} result(s) of analyse, one a clip")
            for clip, each in zip(clips, given):
                each._check(clip)
            results = [self._restored(clip, frames, each)[0] for clip, each in zip(clips, given)]
        # A sharp clip passes no weight. This gives a loss on it a gradient of zero, not an error.
        tie = 0 * self.combiner.tail.weight.sum()
        result = torch.stack(results).reshape(*video.shape[:-4], *results[0].shape)
        return (result + tie).to(video.dtype)

    def window(self, height: int, width: int) -> tuple[int, int]:
        room = _WINDOW_PIXELS // (height * width)
        context = min(self.context, max(2, room // 3))
        return min(max(room - 2 * context, _WINDOW_FRAMES[0]), _WINDOW_FRAMES[1]), context

    def settings(self) -> dict[str, Any]:
        named = {"flow": self.flow} if isinstance(self.flow, str) else {}
        names = "shutter", "defocus", "noise", "fast", "insist"
        return {name: getattr(self, name) for name in names} | named

    def is_self_contained(self) -> bool:
        return isinstance(self.flow, str)

    def training_data(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> Dataset[Any]:
        """Crops with their analysis, and other scenes that are filmed in the same way."""
        pairs = [(in_colour(sharp), in_colour(blurred)) for sharp, blurred in pairs]
        with torch.no_grad():
            clips = [blurred.to(self.camera.log_noise) for _, blurred in pairs]
            analyses = [self._analyse(blurred, slice(None)) for blurred in clips]
            shutters = torch.cat([analysis.exposure.shutter for analysis in analyses])
            if not self.camera.shutter_weight and shutters.any():  # where its learning starts
                self.camera.shutter.copy_(shutters[shutters > 0].median())
            analysed = [(*pair, analysis) for pair, analysis in zip(pairs, analyses)]
            return BlindCrops(analysed, self._with_first_passes)

    def _with_first_passes(self, clip: Clip) -> Clip:
        def change(frames: Tensor, blur: FrameBlur) -> Tensor:
            like = self.camera.log_noise
            blur = FrameBlur(*(x.to(like if x.is_floating_point() else like.device) for x in blur))
            return first_change(frames.to(like), blur, self.combiner, self.lens).float()

        with torch.no_grad():
            return with_first_passes(clip, change)

    def parameter_groups(self) -> list[tuple[list[nn.Parameter], float]]:
        weights = [
            *self.estimator.parameters(),
            *self.combiner.parameters(),
            *self.fusion.parameters(),
        ]
        solver = [(group, factor / 2) for group, factor in self.lens.parameter_groups()]
        camera = self.camera
        slow = [camera.shutter, camera.log_defocus]
        fast = [camera.shutter_weight, camera.tone_curve, camera.log_noise]
        groups: Groups = [(weights, 1), *solver, (slow, 3), (fast, 20)]
        is_whole = inherits(self, BlindDeblurrer.parameter_groups)
        return with_the_rest(self, groups) if is_whole else groups

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self.blur is not None:
            state.update({f"{prefix}blur.{name}": taps for name, taps in vars(self.blur).items()})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if prefix + "blur.space" in state:
            self.blur = Blur(*(state.pop(f"{prefix}blur.{name}") for name in ("space", "time")))
        # 0.2.0 had no calibration, and gave the solver a kernel that it never used.
        if prefix + "lens.space" in state:
            for name in ("space", "time", "signed"):
                state.pop(f"{prefix}lens.{name}", None)
            for name, value in _first_camera().state_dict(prefix=f"{prefix}camera.").items():
                state.setdefault(name, value)
        if prefix + "combiner.tail.weight" in state and prefix + "fusion.tail.weight" not in state:
            state.update(_silent_fusion().state_dict(prefix=f"{prefix}fusion."))  # as in 0.2.0
        super()._load_from_state_dict(state, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "camera"):  # pickled by 0.2.0
            self.lens.blur, self.flow = None, "dis"
            self.camera = _first_camera().to(self.lens.log_weights)
            self.fusion, self.insist = _silent_fusion().to(self.lens.log_weights), True

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings().items())
