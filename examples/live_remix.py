"""Turn the drums up or down in what the sound card hears. Wear headphones, or a microphone will feed back.

pip install sounddevice
python examples/live_remix.py
"""

import numpy
import torch

import torch_hpss

RATE, BLOCK, CHANNELS = 44100, 512, 2


class Remix:
    """A callback for `sounddevice.Stream`. Set `decibels` at any time."""

    def __init__(self) -> None:
        self.decibels, self._gain = 0.0, 1.0
        self.stream = torch_hpss.StreamingHPSS(sample_rate=RATE, mode="neural")
        self.stream.warm_up(torch.zeros(CHANNELS, BLOCK))

    def __call__(self, heard: numpy.ndarray, played: numpy.ndarray, frames: int, time: object, status: object) -> None:
        harmonic, percussive = self.stream.process(torch.from_numpy(heard).T)  # sounddevice has (time, channel)
        target = 10 ** (self.decibels / 20)
        gains, self._gain = torch.linspace(self._gain, target, frames), target  # a jump would click
        played[:] = (harmonic + gains * percussive).clamp(-1, 1).T.numpy()


if __name__ == "__main__":
    import sounddevice

    torch.set_num_threads(1)  # a block is too small to share out
    remix = Remix()
    with sounddevice.Stream(RATE, BLOCK, channels=CHANNELS, dtype="float32", callback=remix):
        while answer := input("Drums in dB, such as 6 or -40. Enter stops: "):
            remix.decibels = min(float(answer), 20.0)
