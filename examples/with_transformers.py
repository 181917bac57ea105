"""A transformers model with our front end in it: initialised, trained, saved and loaded.

python examples/with_transformers.py
"""

import tempfile

import torch
from torch import Tensor, nn
from transformers import PretrainedConfig, PreTrainedModel, Trainer, TrainingArguments

import torch_hpss

RATE = 8000


class TaggerConfig(PretrainedConfig):
    model_type = "hpss-tagger"

    def __init__(self, method: str = "neural", **others) -> None:
        super().__init__(**others)
        self.method = method


class Tagger(PreTrainedModel):
    config_class, main_input_name = TaggerConfig, "waveform"

    def __init__(self, config: TaggerConfig) -> None:
        super().__init__(config)
        options = {"version": 1, "learnable": "power"} if config.method == "neural" else {}
        separator = torch_hpss.create(config.method, sample_rate=RATE, **options)
        self.front_end = torch_hpss.HPSSFeatures(separator, scale="log-mel", n_mels=16)
        self.head = nn.Linear(2 * 16, 2)
        self.post_init()  # it initialises the head, and leaves the front end alone

    def forward(self, waveform: Tensor, labels: Tensor) -> dict[str, Tensor]:
        logits = self.head(self.front_end(waveform).mean(-1).flatten(1))
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}


def assert_as_fresh(model: Tagger, power: float) -> None:
    fresh = torch_hpss.create("neural", sample_rate=RATE, version=1, power=power)
    torch.testing.assert_close(model.front_end.separator.cpu()(clips), fresh(clips))


song = torch_hpss.jobs.demo_song(RATE, 2.0)
clips = torch.cat([song.mixture.view(2, -1), song.harmonic.view(2, -1)])
examples = [{"waveform": clip, "labels": label} for clip, label in zip(clips, [1, 1, 0, 0])]

model = Tagger(TaggerConfig())
assert_as_fresh(model, power=1.0)

with tempfile.TemporaryDirectory() as folder:
    arguments = TrainingArguments(folder, max_steps=3, per_device_train_batch_size=2, learning_rate=0.01, report_to=[])
    Trainer(model, arguments, train_dataset=examples).train()
    power = model.front_end.separator.settings()["power"].item()
    assert power != 1
    model.save_pretrained(f"{folder}/trained")
    assert_as_fresh(Tagger.from_pretrained(f"{folder}/trained"), power)

    # A checkpoint that was made without the network gets the shipped weights.
    Tagger(TaggerConfig(method="median")).save_pretrained(f"{folder}/older")
    assert_as_fresh(Tagger.from_pretrained(f"{folder}/older", method="neural"), power=1.0)
print(f"the mask's power is now {power:.3f}")
