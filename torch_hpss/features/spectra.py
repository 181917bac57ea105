"""librosa's framing, and the spectrogram that several features start from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.constants import constant
from ..ops.levels import drop_padding, energy
from ..ops.stft import analyse
from ..ops.windows import Taper, resolve_window
from .clips import Clips, Frames, Lengths, clips_of
from .maths import raised
from .options import only


class Framing(NamedTuple):
    n_fft: int
    hop_length: int
    win_length: int
    window: Any
    center: bool
    pad_mode: str

    @classmethod
    def of(cls, given: Mapping[str, Any], size_name: str = "n_fft") -> "Framing":
        """From those of its fields that are `given`, and librosa's defaults."""
        n_fft = checks.check_int(size_name, given.get(size_name, 2048), 2, checks.MAX_N_FFT)
        length, hop = given.get("win_length"), given.get("hop_length", 512)
        length = n_fft if length is None else checks.check_int("win_length", length, 2, n_fft)
        return cls(
            n_fft,
            checks.check_int("hop_length", length // 4 if hop is None else hop),
            length,
            resolve_window(given.get("window", "hann"), length),
            bool(given.get("center", True)),
            only("pad_mode", given.get("pad_mode", "constant"), "constant", "reflect"),
        )

    def frame_count(self, clips: Clips, length: Any) -> Any:
        short = self.n_fft if not self.center else 0 if clips.on_one_grid else self.n_fft % 2
        return 1 + (length - short) // self.hop_length

    def laid_out(self, clips: Clips) -> tuple[Tensor, int, int]:
        """The samples, the index of the first frame's centre among them, and the number of frames."""
        samples, half = clips.samples, self.n_fft // 2
        if (count := self.frame_count(clips, length := samples.shape[-1])) < 1:
            raise HPSSError(f"y has {length} samples, and with center=False a frame needs {self.n_fft}")
        if not self.center or self.pad_mode == "constant":
            return samples, 0 if self.center else half, count
        period = max(1, 2 * length - 2) if clips.ends is None else (2 * clips.ends - 2).clamp_min(1)
        places = torch.arange(-half, length + half + 1, device=samples.device) % period
        reflected = samples.gather(-1, torch.minimum(places, period - places).expand(*samples.shape[:-1], -1))
        return drop_padding(reflected, None if clips.ends is None else clips.ends + 2 * half + 1), half, count


def window_for(like: Tensor, window: Any, length: int, size: int) -> Tensor:
    """A resolved window, centred in `size` samples."""
    return Taper(window, length, size)(like) if isinstance(window, Tensor) else _named(like, window, length, size)


@constant
def _named(like: Tensor, window: Any, length: int, size: int) -> Tensor:
    return Taper(window, length, size)(like)


def spectra_from(samples: Tensor, first: int, window: Tensor, hop: int, count: int) -> Tensor:
    """(..., count, freq), of the frames that are centred on the sample `first` and on every `hop`-th after it."""
    if not first:
        return analyse(samples, window, hop, count)
    skipped = -(-first // hop)
    return analyse(pad(samples, (skipped * hop - first, 0)), window, hop, skipped + count)[..., skipped:, :]


def energies_of(clips: Clips, framing: Framing) -> Frames:
    samples, first, count = framing.laid_out(clips)
    window = window_for(samples, framing.window, framing.win_length, framing.n_fft)
    energies = energy(spectra_from(samples, first, window, framing.hop_length, count)).mT
    return clips.frames(energies, lambda length: framing.frame_count(clips, length))


def spectrogram_of(y: Any, S: Any, lengths: Lengths, framing: Framing, power: float) -> tuple[Frames, int]:
    """`S` if it is given, or else the magnitudes of `y` to that `power`; and the size of its transform."""
    if S is None:
        energies = clips_of(y, lengths, "S").once(energies_of, framing)
        return energies.holding(raised(energies.values, power)), framing.n_fft
    given = Frames.given("S", S, lengths, ("freq", "frames"))
    bins = checks.check_int("the number of S's frequencies", S.shape[-2], 2)
    return given, framing.n_fft if framing.n_fft // 2 + 1 == bins else 2 * (bins - 1)
