"""Determined separation by time-frequency masking (Yatabe and Kitamura), with HPSS as the source model."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...kernels.chains.chain import suits_chain
from ...ops import checks
from ...ops.blocks import needs_gradient
from ...ops.checks import HPSSError, Scalar
from ...ops.layer import Separator
from ...ops.levels import energy
from ...ops.matrices import frame_energy, from_planes, plane_energy, plane_outer, product, prox_log_det
from ...ops.settings import Learnable, Settings, Span
from ...ops.unroll import Unroll
from ...ops.windows import Window
from .. import labelling
from ..checks import check_spectrogram
from ..demixing import Demixing
from ..guides import guiding_layer
from ..recording import Recording
from ..spatial import Callback, SpatialSeparator, half_overlap, on_spectrogram
from .guided_mask import MaskWithState, Memory, NeuralMask
from .mask_table import MASKS, Mask, build_mask
from .masks import EnergyMask, GroupMask
from .pair_steps import PairData, PairState, pair_steps, smoothed

WINDOW_SECONDS = 0.128
_RUN = 5  # iterations in a chain


class _State(NamedTuple):
    w: Tensor
    u: Tensor
    b: Tensor
    last_mask: tuple[Tensor, ...] = ()
    """The logarithm of the smoothed mask, once there is one."""
    memory: Memory = Memory()
    """Of a mask with state."""


class TFMBSS(SpatialSeparator):
    """Primal-dual estimation of a demixing matrix for each frequency, steered by a time-frequency mask.

    Options left as `None` take the value that suits the mask; docs/multichannel.md has the table.

    Args:
        mask: "exclusive", "neural", "exclusive-paper", "joint", "iva", or any callable or module from complex
            (..., source, freq, frames) to a real mask. The named masks but "iva" need two channels.
        mask_options: For an HPSS mask, `hpss`, `n_iter`, `weights` and `kernel_size`. For "neural", `refresh`: the
            iterations between calls of the network. For "iva", `threshold`.
        guide: For the neural mask, a single-channel layer, such as a wrapped model, in place of the shipped network.
        n_iter, mu1, mu2, alpha: Iterations, the two step sizes, and the relaxation, which lies in (0, 2).
        smoothing: The last mask's exponent in a geometric mean with the new one (beta_old).
        whiten: Whiten each frequency first.
        project: Project the mask's input back to the first microphone's scale.
        mask_input: "dual" shows the mask Algorithm 1's z; "estimate" shows it the current sources W x.
        init: "identity", or "hpss" for two-channel matrices fitted to one-channel HPSS.
        reassign: Finally share each frequency's outputs between the parts by how steady they are. With the neural
            mask, its network judges this, and gives the start for `init="hpss"`.
        callback: Called with the index and the `Demixing` so far after each iteration.
        n_fft, hop_length, window: The STFT. The default is the paper's 128 ms and 64 ms at 16 kHz.
        sample_rate: Of the audio, for the neural mask. If it is not given, `n_fft` is taken to span 128 ms, with a
            warning.
        checkpoint, grad_steps: Memory for gradients, as in `IterativeHPSS`.
        exact_gradient: Do not damp the gradient in nearly empty bands, and give `grad_steps` no default.
        learnable: Which of "mu1", "mu2" and "alpha" to train.

    Returns:
        When called on a (..., channel, time) recording, `Separation(harmonic, percussive)`, each of that shape. It is
        what every microphone would have heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.TFMBSS(n_iter=5)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    def __init__(
        self,
        *,
        mask: str | Mask = "exclusive",
        mask_options: Mapping[str, Any] | None = None,
        guide: Separator | None = None,
        n_iter: int | None = None,
        mu1: float | None = None,
        mu2: float | None = None,
        alpha: float | None = None,
        smoothing: float | None = None,
        whiten: bool = True,
        project: bool | None = None,
        mask_input: str | None = None,
        init: str | None = None,
        reassign: bool | None = None,
        callback: Callback | None = None,
        n_fft: int = 2048,
        hop_length: int | None = None,
        window: Window = "hann",
        sample_rate: int | None = None,
        checkpoint: bool = False,
        grad_steps: int | None = None,
        exact_gradient: bool = False,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(half_overlap(n_fft, hop_length, window), callback, exact_gradient)
        self.mask, defaults = build_mask(mask, mask_options or {})
        chosen = defaults.updated(n_iter=n_iter, mu1=mu1, mu2=mu2, alpha=alpha, smoothing=smoothing, project=project)
        chosen = chosen.updated(mask_input=mask_input, init=init, reassign=reassign, grad_steps=grad_steps)
        self.n_iter = checks.iterations(chosen.n_iter)
        self.smoothing = checks.number("smoothing", chosen.smoothing, 0.0, 0.999, closed=True)
        self.mask_input = checks.one_of("mask_input", chosen.mask_input, ("dual", "estimate"))
        self.init = checks.one_of("init", chosen.init, ("identity", "hpss"))
        self.whiten, self.project, self.reassign = whiten, chosen.project, chosen.reassign
        self.pair_only = getattr(self.mask, "pair_only", False) or self.init == "hpss"
        self.sample_rate = None if sample_rate is None else checks.rate(sample_rate)
        if isinstance(self.mask, MaskWithState):
            rate = checks.rate_or_assumed(sample_rate, round(n_fft / WINDOW_SECONDS), "TFMBSS")
            self.mask.use_guide(guiding_layer(guide, rate))
        else:
            checks.refuse_unused({"guide": guide}, "with this mask; the method 'tfmbss-neural' takes one")
        self.unroll = Unroll(checkpoint, grad_steps if exact_gradient else chosen.grad_steps)
        self.settings = Settings(
            learnable,
            mu1=(checks.number("mu1", chosen.mu1), Span(0.01, 1.0)),  # convergence needs mu1 mu2 <= 1
            mu2=(checks.number("mu2", chosen.mu2), Span(0.01, 1.0)),
            alpha=(checks.number("alpha", chosen.alpha, high=1.99), Span(0.01, 1.9)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        separator = state.pop("separator", None)  # where an earlier release kept the mask's guide
        super().__setstate__(state)
        if separator is not None and isinstance(self.mask, MaskWithState):
            self.mask.use_guide(separator)

    def _needs_tracing(self) -> bool:
        return self.callback is not None or not isinstance(self.mask, nn.Module) or torch.is_tensor(self.smoothing)

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        recording = Recording(spectrogram, frames, whiten=self.whiten)
        now = {name: x.to(spectrogram.device) if isinstance(x, Tensor) else x for name, x in self.settings().items()}

        def step(index: int, state: _State) -> _State:
            if isinstance(self.mask, MaskWithState):
                state = state._replace(memory=self.mask.next_memory(recording, self.stft, index, state.w, state.memory))
            return self._step(recording, state, **now)

        state, report = self._start(recording), self.callback
        has_pair_form = state.w.shape[-1] == 2 and any(type(self.mask) is kind for kind, _ in MASKS.values())
        if has_pair_form and report is None and suits_chain(spectrogram, self.smoothing, *now.values()):
            state = self._iterate_pair(recording, state, now)
        else:
            watch = None if report is None else lambda index, state: report(index, self._finish(recording, state))
            state = self.unroll(step, state, self.n_iter, watch)
        return self._finish(recording, state)

    def _start(self, recording: Recording) -> _State:
        memory, start = Memory(), recording.identity()
        if self.init == "hpss":
            memory = self.mask.first_memory(recording, self.stft) if isinstance(self.mask, MaskWithState) else memory
            harmonic = labelling.median_estimate(recording) if memory.harmonic is None else memory.harmonic
            start = labelling.fitted_start(recording, harmonic)
        start = torch.empty_like(recording.gram).copy_(start)  # the layout that each step keeps
        return _State(start, torch.zeros_like(recording.planes), torch.zeros_like(start), memory=memory)

    def _finish(self, recording: Recording, state: _State) -> Demixing:
        shares = labelling.first_alone(recording) if self.pair_only else labelling.steadiest(recording, state.w)
        if self.reassign and state.memory.harmonic is not None:
            shares = labelling.held_by(state.memory.harmonic, recording.outputs(state.w), labelling.TRUST)
        elif self.reassign:
            shares = labelling.reassigned(recording, state.w, shares)
        return recording.finish(state.w, shares)

    def _iterate_pair(self, recording: Recording, start: _State, now: dict[str, Any]) -> _State:
        mask: Any = self.mask
        data, is_guided = PairData.of(recording), isinstance(mask, NeuralMask)
        options = {"sees_dual": self.mask_input == "dual", "project": self.project}
        settings = now["mu1"], now["mu2"], now["alpha"], self.smoothing or None

        def run(state: tuple[PairState, Memory], first: int, stop: int) -> tuple[PairState, Memory]:
            pair, memory = state
            refreshes = [index for index in range(first + 1, stop) if is_guided and index % mask.refresh == 0]
            for begin, end in pairwise([first, *refreshes, stop]):
                if is_guided:
                    memory = mask.next_memory(recording, self.stft, begin, pair.matrices, memory)
                model = mask.for_pair(memory) if is_guided else mask.for_pair()
                keep = self.unroll.keeps(self.n_iter, end - begin, start.w)
                pair = pair_steps(pair, data, model, *settings, count=end - begin, **options, keep=keep)
            return pair, memory

        pair = PairState.first(start.w, data, by_frame=isinstance(mask, GroupMask))
        records = is_guided or needs_gradient(recording.planes, *settings)  # a user's guide may be learning
        pair, memory = self.unroll.in_runs(run, (pair, start.memory), self.n_iter, _RUN, records)
        return start._replace(w=pair.matrices, memory=memory)

    def _step(self, recording: Recording, state: _State, *, mu1: Scalar, mu2: Scalar, alpha: Scalar) -> _State:
        """Algorithm 1, lines 2 to 6, with the smoothing of equation 15.

        The dual variable is held as y = u + B x. Lines 4 and 5 then come to u = (1 - alpha M) z and
        B = (alpha - 1) (2 w~ - w), which takes one pass over the spectrogram in place of four.
        """
        w, u, b = state.w, state.u, state.b
        correlation = plane_outer(u, recording.planes) + product(b, recording.gram)
        proposal = prox_log_det(w - (mu1 * mu2) * correlation, mu1)
        change = proposal - w
        ahead = proposal + change
        # A checkpoint reruns steps from a stored u, so that must survive whenever there may be gradients.
        in_place = not needs_gradient(u, ahead) and not (self.unroll.checkpoint and torch.is_grad_enabled())
        z = recording.demix(b + ahead, onto=u if in_place else u.clone())
        seen = z if self.mask_input == "dual" else recording.demix(proposal)
        mask = self._mask_of(seen, recording.gains(proposal) if self.project else None, recording.frames, state.memory)
        mask, *last = smoothed(mask, self.smoothing, *state.last_mask) if self.smoothing else (mask,)
        kept, z = (1 - alpha * mask).transpose(-3, -2).unsqueeze(-3), z.unflatten(-2, (2, -1))
        u = z.mul_(kept) if in_place and not kept.requires_grad else z * kept
        return state._replace(w=w + alpha * change, u=u.flatten(-3, -2), b=(alpha - 1) * ahead, last_mask=tuple(last))

    def _mask_of(self, planes: Tensor, gains: Tensor | None, frames: Tensor | None, memory: Memory) -> Tensor:
        if isinstance(self.mask, GroupMask) and gains is None:  # it needs only each frame's total
            return self.mask.from_energies(frame_energy(planes).unsqueeze(-2), frames)
        if isinstance(self.mask, EnergyMask):
            return self.mask.from_energies(_energies(planes, gains), frames)
        if isinstance(self.mask, MaskWithState):
            return self.mask.from_memory(_energies(planes, gains), frames, memory)
        z = (from_planes(planes) if gains is None else from_planes(planes) * gains).transpose(-3, -2)
        weights = self.mask.parameters() if isinstance(self.mask, nn.Module) else iter(())
        mask = self.mask(z.to(next(weights, z).device))  # we are on the CPU if its device has no float64
        fits = isinstance(mask, Tensor) and mask.ndim <= z.ndim
        if not fits or mask.is_complex() or any(m not in (1, n) for m, n in zip(mask.shape[::-1], z.shape[::-1])):
            got = f"{mask.dtype} of shape {tuple(mask.shape)}" if isinstance(mask, Tensor) else type(mask).__name__
            raise HPSSError(f"mask must return a real tensor that broadcasts to {tuple(z.shape)}, got {got}")
        return mask.to(planes).expand(z.shape)


def _energies(planes: Tensor, gains: Tensor | None) -> Tensor:
    """(..., source, freq, frames)."""
    return (plane_energy(planes) if gains is None else plane_energy(planes) * energy(gains)).transpose(-3, -2)


def tfmbss(spectrogram: Tensor, *, demixing: bool = False, **options: Any) -> Any:
    """The functional form of `TFMBSS`. For each of more than two sources, pass the demixing to `project_back`.

    Args:
        spectrogram: Complex, (..., channel, freq, frames). The neural mask goes back to the waveform, so for it this
            must come from a Hann window with a hop of half of it.
        demixing: Return the `Demixing` in place of the parts.
        **options: Those of `TFMBSS`, less the STFT's.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape. It is what every microphone would have
        heard of that part alone.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(2, 257, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.tfmbss(spectrogram, n_iter=5).harmonic.shape
        torch.Size([2, 257, 50])
    """
    check_spectrogram(spectrogram)
    transform: dict[str, Any] = {"n_fft": 2 * (spectrogram.shape[-2] - 1)} if options.get("mask") == "neural" else {}
    return on_spectrogram(lambda **given: TFMBSS(**given | transform), spectrogram, demixing, options)
