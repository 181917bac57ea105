"""One song of an evaluation run: its mixture and references, and what each contender makes of them."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bss.recording import Demixing, lacks_direction
from ..bss.spatial import SpatialSeparator
from ..data.datasets import Song, Stems, by_stem, fit_length
from ..data.discovery import audio_folders
from ..data.reading import open_audio
from ..data.rooms import simulate_responses, source_images
from ..evaluation.scores import PARTS, SongScores, finite, ideal_mask, scaled_mixture
from ..evaluation.sdr import energy_shares, filtered_sdr
from ..ops.checks import HPSSError
from ..runs.config import EvaluateSection, RoomSection
from ..runs.methods import Method
from ..runs.outcome import UsageError

SCALED, IDEAL = "scaled mixture", "ideal mask"


class Estimates:
    """Another tool's stems, in a folder for each song."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise UsageError(f"{root}: no such folder of estimates")
        self.root, self.label = root, root.resolve().name
        self._folders: dict[str, list[dict[str, Path]]] = {}
        for folder, files in audio_folders(root):
            if "drums" in (stems := by_stem(files)) or "harmonic" in stems:
                # `separate` on a dataset writes SONG/mixture/, and on MUSDB18 SONG.stem/.
                parts = [
                    part.casefold().removesuffix(".stem") for part in (self.label, *folder.relative_to(root).parts)
                ]
                parts = [part for part in parts if part not in ("mixture", "mixtures", "mix")]
                for start in range(len(parts)):
                    self._folders.setdefault(" - ".join(parts[start:]), []).append(stems)

    def files(self, song: Song) -> dict[str, Path]:
        found = self._folders.get(song.name.casefold(), [])
        if len(found) != 1:
            cause = (
                f"{len(found)} folders of estimates have its name" if found else "no folder of estimates has its name"
            )
            raise HPSSError(f"{cause} in {self.root}")
        return {name: path for name, path in found[0].items() if name != "mixture"}

    def load(self, song: Song, stems: Stems, notes: list[str]) -> dict[str, Tensor]:
        files, loaded = self.files(song), {}
        whole = next((name for name in ("harmonic", "no_drums") if name in files), None)
        names = (
            [whole, *({"vocals"} & set(files) if whole == "harmonic" else ())]
            if whole
            else sorted(set(files) - {"drums", "accompaniment"})
        )
        if "drums" not in files or not names:
            raise HPSSError(
                f"its estimates need percussive and harmonic (or drums and other stems); found {sorted(files)}"
            )
        for name in ["drums", *names]:
            source = open_audio(files[name], rate=stems.rate)
            if source.channels != len(stems.mixture):
                raise source.fail(f"has {source.channels} channel(s), but the song has {len(stems.mixture)}")
            loaded[name] = fit_length(source.read(), stems.mixture.shape[1], f"the {name} estimate", notes)
        vocal = {"vocal": loaded.pop("vocals")} if "vocals" in loaded and len(loaded) > 2 else {}
        return {"percussive": loaded.pop("drums"), "harmonic": torch.stack(list(loaded.values())).sum(0), **vocal}


class Contender(NamedTuple):
    """A row of the results: one of our methods, another tool's stems, or a reference row for scale."""

    label: str
    source: Method | Estimates | None


def room_responses(room: RoomSection) -> list[Tensor]:
    try:
        if room.responses is None:
            shape = room.model_dump(include={"size", "reverberation", "spacing", "angles", "distance"})
            return simulate_responses(room.sample_rate, **shape)
        responses = [open_audio(path, rate=room.sample_rate).read() for path in room.responses]
    except HPSSError as error:
        raise UsageError(str(error)) from error
    if len(responses[0]) != len(responses[1]):
        raise UsageError(f"{room.responses[0]} and {room.responses[1]} have different numbers of microphones")
    return responses


class Trial:
    def __init__(self, song: Song, section: EvaluateSection, responses: list[Tensor], device: torch.device) -> None:
        self.song, self.section, self.device = song, section, device
        self.stems = song.load(section.room.sample_rate if section.room else section.sample_rate)
        if room := section.room:
            dry, span = self.stems.stems, slice(0, max(1, round(room.seconds * room.sample_rate)))
            names = ["harmonic"] if "harmonic" in dry else room.harmonic_stems
            if missing := set(names) - set(dry):
                raise HPSSError(f"the stem {' and '.join(sorted(missing))} is missing")
            sources = [torch.stack([dry[name][:, span] for name in names]).sum(0), dry["drums"][:, span]]
            harmonic, drums = source_images(sources, responses)
            self.stems = replace(self.stems, mixture=harmonic + drums, stems={"harmonic": harmonic, "drums": drums})
        self.references = torch.stack([self.stems.harmonic, self.stems.percussive])

    def estimate(self, contender: Contender, notes: list[str], curve: list[list[float]]) -> dict[str, Tensor]:
        mixture, source = self.stems.mixture, contender.source
        if isinstance(source, Estimates):
            return source.load(self.song, self.stems, notes)
        if source is None:
            return scaled_mixture(mixture) if contender.label == SCALED else ideal_mask(mixture, *self.references)
        layer, on_device = source.layer(self.stems.rate, self.device), mixture.to(self.device)
        if isinstance(layer, SpatialSeparator):
            if len(mixture) > 1 and lacks_direction(mixture):
                notes.append("no usable spatial information: the channels are copies or silent; 'music' suits it")
            every = self.section.room and self.section.room.convergence_every

            def record(index: int, demixing: Demixing) -> None:
                if every and (index == 0 or (index + 1) % every == 0):
                    parts = torch.stack(layer.demix(on_device, demixing)).cpu()[:, 0]
                    gain = filtered_sdr(self.references[:, 0], parts) - filtered_sdr(self.references[:, 0], mixture[:1])
                    curve.extend([[index + 1, float(gain.mean())]] if gain.isfinite().all() else [])

            layer.callback = record if every else None
        return {name: part.cpu() for name, part in layer(on_device)._asdict().items()}

    def score(self, contender: Contender) -> tuple[SongScores, dict[str, Any]]:
        """The scores by window, and the result that the manifest keeps."""
        scores, stems = SongScores(notes=list(self.stems.notes)), self.stems
        curve: list[list[float]] = []
        parts = self.estimate(contender, scores.notes, curve)
        # A vocal estimate counts towards the harmonic part, so that every method is scored on the same task.
        estimates = torch.stack([parts["harmonic"] + parts.get("vocal", 0), parts["percussive"]])
        if self.section.room:
            scores.add_room(self.references, estimates, stems.mixture)
        else:
            scores.add(PARTS, self.references, estimates, stems.rate, self.section.bss_eval)
        if "vocal" in parts and "vocals" in stems.stems:
            truth, guess = (torch.stack([x, stems.mixture - x]) for x in (stems.stems["vocals"], parts["vocal"]))
            scores.add(("vocal",), truth, guess, stems.rate, self.section.bss_eval)
        result: dict[str, Any] = {"scores": scores.medians(), "notes": scores.notes, "convergence": curve}
        if self.section.energy_shares:
            shares = energy_shares(torch.stack(list(stems.stems.values())), estimates)[:, 1].tolist()
            result["energy_shares"] = {name: finite(share) for name, share in zip(stems.stems, shares)}
        return scores, result
