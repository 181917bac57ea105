"""A Lightning model behind our front end, in mixed precision, saved and resumed.

python examples/with_lightning.py
"""

import tempfile
from pathlib import Path

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_hpss

RATE = 8000


def front_end() -> torch_hpss.HPSSFeatures:
    """The network is frozen, and the mask's hardness is learnt."""
    separator = torch_hpss.create("neural", sample_rate=RATE, version=1, learnable="power")
    return torch_hpss.HPSSFeatures(separator, scale="log-mel", n_mels=16)


def initialise(module: nn.Module) -> None:
    if isinstance(module, nn.Linear | nn.Conv2d):
        nn.init.xavier_uniform_(module.weight)


class Tagger(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.front_end, self.head = front_end(), nn.Linear(2 * 16, 2)
        self.apply(initialise)  # the frozen network keeps its weights

    def training_step(self, batch: list[Tensor]) -> Tensor:
        waveforms, labels = batch
        return nn.functional.cross_entropy(self.head(self.front_end(waveforms).mean(-1).flatten(1)), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 0.01)


def fit(epochs: int, checkpoint: Path, resume: bool) -> Tagger:
    model = Tagger()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=epochs, precision="bf16-mixed", devices=1, **quiet)
    trainer.fit(model, DataLoader(TensorDataset(clips, labels), 2), ckpt_path=checkpoint if resume else None)
    trainer.save_checkpoint(checkpoint)
    assert trainer.global_step == 2 * epochs
    return model


song = torch_hpss.jobs.demo_song(RATE, 2.0)
clips, labels = torch.cat([song.mixture.view(2, -1), song.harmonic.view(2, -1)]), torch.tensor([1, 1, 0, 0])

with tempfile.TemporaryDirectory() as folder:
    checkpoint = Path(folder, "last.ckpt")
    halfway = fit(1, checkpoint, resume=False).front_end.separator.settings()["power"]
    fit(2, checkpoint, resume=True)
    separator = Tagger.load_from_checkpoint(checkpoint, map_location="cpu").front_end.separator

# The setting has gone on learning, and all else is as in a fresh layer.
power = separator.settings()["power"].item()
assert len({1.0, halfway.item(), power}) == 3
fresh = torch_hpss.create("neural", sample_rate=RATE, version=1, power=power)
torch.testing.assert_close(separator(clips), fresh(clips))
print(f"the mask's power is now {power:.3f}")
