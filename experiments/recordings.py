"""The default model on the recordings that people have: speech in noise, dialogues and meetings.

Figures are SI-SDRi in dB unless named. `SEPNET_CHECKPOINT` tries other weights than those that ship.
"""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean, median
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

import sepnet
from experiments.baselines import DENOISERS, cam_plus_plus_labels
from experiments.harness import main
from experiments.learned_coherence import default
from sepnet.data.corpora.mixture import Mixture
from sepnet.inference.chunks import plan_outputs, separate_blocks
from sepnet.inference.diarization import clustering, plan, talkers
from sepnet.inference.diarization.turns import Turn
from sepnet.inference.diarization.voices import Voices
from sepnet.metrics import assign, si_sdr, summarise
from testbed.bench import Bench, Row, gain, percent
from testbed.dialogues import RATE, Conversation, dialogues, meetings
from testbed.nuisances import NUISANCES
from testbed.strangers import Strangers

_SNRS = (0, 5, 10, 15)
_CLIPS, _BOTHERED, _DIALOGUES, _ABLATED = 108, 27, 60, 24


def _strangers(bench: Bench) -> Strangers:
    return Strangers(bench.data, bench.tuning, bench.limit)


def noise(bench: Bench) -> Iterator[Row]:
    """No assignment: the speech must come first."""
    scenes, model = _strangers(bench), default()
    systems = {"coherence": lambda mixture: sepnet.separate(model, mixture.audio, RATE), **DENOISERS}
    for snr in _SNRS:
        mixtures = scenes.in_noise(scenes.noises(), _CLIPS, snr)
        gains = {name: [_first_gain(system(own), own) for own in mixtures] for name, system in systems.items()}
        ours, *rivals = gains.items()
        row: Row = {"SNR (dB)": snr, "`coherence`": summarise(ours[1])}
        row["better than the input (%)"] = percent(value > 0 for value in ours[1])
        yield row | {name: summarise(own) for name, own in rivals}


def _first_gain(outputs: Tensor, mixture: Mixture) -> float:
    speech = mixture.references[0]
    return float(si_sdr(outputs[0], speech) - si_sdr(mixture.audio, speech))


def nuisances(bench: Bench) -> Iterator[Row]:
    """One talker, 10 dB above each."""
    model, voices = default(streams="auto"), [alone.audio for alone in _strangers(bench).crowd(1, _BOTHERED)]
    for name, nuisance in NUISANCES.items():
        ours, counts = [], []
        for voice in voices:
            sound = nuisance(torch.arange(voice.shape[1]) / RATE)[None]
            mixture = Mixture(torch.stack([voice, sound * voice.norm() / sound.norm() / 10**0.5]), RATE, [], 1)
            outputs, count = _counted(model, mixture)
            ours.append(_first_gain(outputs, mixture))
            counts.append(count == 1)
        yield {"nuisance": name, "`coherence`": summarise(ours), "one talker found (%)": percent(counts)}


def pairs_in_noise(bench: Bench) -> Iterator[Row]:
    mixtures = _strangers(bench).pairs_in_noise()
    ours, ideal = gain(default(streams="auto"), mixtures), gain(sepnet.create("oracle"), mixtures)
    yield {"scene": "two talkers, each 0 to 5 dB above a noise", "`streams=auto`": ours, "ideal binary mask": ideal}


def _dialogues(bench: Bench) -> Iterator[Conversation]:
    scenes = _strangers(bench)
    return dialogues(scenes.everyone(), scenes.count(_DIALOGUES))


def _outcome(conversation: Conversation, separate: Callable[[Conversation], tuple[Tensor, int]]) -> Row:
    (outputs, found), references = separate(conversation), conversation.references
    assert references is not None
    padded = nn.functional.pad(outputs, (0, 0, 0, 0, 0, max(0, len(references) - len(outputs))))
    padded = padded + 1e-6 * conversation.audio  # a talker with no file scores as the input does
    gains = si_sdr(padded[assign(padded, references)], references) - si_sdr(conversation.audio, references)
    return {
        "right": conversation.in_right_file(outputs),
        "count": found == len(references),
        "gain": float(gains.mean()),
    }


def _summary(outcomes: Sequence[Row]) -> Row:
    return {
        "dialogues": len(outcomes),
        "time in the right file (%)": percent(outcome["right"] for outcome in outcomes),
        "count right (%)": percent(outcome["count"] for outcome in outcomes),
        "median": median(outcome["gain"] for outcome in outcomes),
    }


def _counted(model: Any, scene: Conversation | Mixture) -> tuple[Tensor, int]:
    """The outputs, and how many talkers were found."""
    made = plan_outputs(model, [scene.audio], RATE, io.BytesIO())
    chunks = separate_blocks(model, [scene.audio], RATE, plan=made)
    return torch.cat([chunk.sources for chunk in chunks], -1), len(made.allocation.outputs) if made else 0


def dialogue(bench: Bench) -> Iterator[Row]:
    counting, plain, outcomes = default(streams="auto"), default(), defaultdict(list)
    for number, conversation in enumerate(_dialogues(bench)):
        count, outcome = len(conversation.speaking), _outcome(conversation, lambda c: _counted(counting, c))
        for name in "all", "in rooms" if number % 2 else "dry", f"{count} talkers":
            outcomes[name].append(outcome)
        if count == 2:
            outcomes["2 talkers, with `streams=2`"].append(_outcome(conversation, lambda c: _counted(plain, c)))
    for name, own in sorted(outcomes.items(), key=lambda item: (item[0] != "all", item[0])):
        yield {"scenes": name, **_summary(own)}


def conversations(bench: Bench) -> Iterator[Row]:
    """The share of one-talker time in the right file. CAM++ is told the count, and where one talker speaks."""
    model, rows = default(streams="auto"), []
    for name, meeting in meetings(bench.data).items():
        scores = {
            "`coherence`": meeting.in_right_file(sepnet.separate(model, meeting.audio, RATE)),
            "CAM++": meeting.agreement(cam_plus_plus_labels(meeting)),
            "one file for everyone": meeting.in_right_file(meeting.audio[None]),
        }
        rows.append(scores)
        yield {"clip": name, **scores}
    yield {"clip": "mean", **{system: fmean(row[system] for row in rows) for system in rows[0]}}


def diarization(bench: Bench) -> Iterator[Row]:
    """The error rate of the turns, as a mean over the recordings."""
    model = default(streams="auto")
    for name, scenes in {"dialogues": _dialogues(bench), "meetings": meetings(bench.data).values()}.items():
        ours, as_one = [], []
        for scene in scenes:
            turns = sepnet.diarize(model, scene.audio, RATE)
            ours.append(scene.diarization_error(turns))
            as_one.append(scene.diarization_error(_as_one_talker(turns)))
        yield {"recordings": name, "DER (%)": percent(ours), "with all its turns given to one talker": percent(as_one)}


def _as_one_talker(turns: Sequence[Turn]) -> list[Turn]:
    joined: list[Turn] = []
    for turn in turns:
        start, end = joined.pop()[:2] if joined and turn.start <= joined[-1].end else turn[:2]
        joined.append(Turn(start, max(end, turn.end), "all", 0))
    return joined


def _by_k_means(count: int) -> Callable[..., talkers.Talkers]:
    def find_talkers(chunks: Sequence[Voices], same_voice: float) -> talkers.Talkers:
        from sklearn.cluster import KMeans

        centres = KMeans(count, n_init=10, random_state=0).fit(clustering.window_prints(chunks)).cluster_centers_
        members = [clustering.nearest_by_window(voices, clustering.unit_length(centres)) for voices in chunks]
        return talkers.Talkers(clustering.Groups.of(chunks, members), members)

    return find_talkers


def ablation(bench: Bench) -> Iterator[Row]:
    """What the second scale of grouping does for the dialogues."""
    model = default(streams="auto")

    def bypassed(conversation: Conversation) -> tuple[Tensor, int]:
        parts = [chunk.sources for chunk in separate_blocks(model, [conversation.audio], RATE)]
        outputs = torch.cat([nn.functional.pad(p, (0, 0, 0, 0, 0, len(parts[-1]) - len(p))) for p in parts], -1)
        return outputs, len(outputs)

    def k_means(conversation: Conversation) -> tuple[Tensor, int]:
        with patch.object(plan, "find_talkers", _by_k_means(len(conversation.speaking))):
            return _counted(model, conversation)

    def by_window(voices: Voices, centres: np.ndarray, usual_length: float) -> np.ndarray:
        return clustering.nearest_by_window(voices, centres)

    def untracked(conversation: Conversation) -> tuple[Tensor, int]:
        with patch.object(talkers, "track", by_window):
            return _counted(model, conversation)

    systems = {
        "clustering and tracking": lambda conversation: _counted(model, conversation),
        "no tracking: each window goes to its nearest talker": untracked,
        "k-means on the windows, told the count": k_means,
        "bypassed: each chunk's streams are matched to the earlier ones": bypassed,
    }
    scenes = list(_dialogues(bench))[:_ABLATED]
    for name, system in systems.items():
        row = {"grouping over the recording": name, **_summary([_outcome(scene, system) for scene in scenes])}
        yield row | ({"count right (%)": None} if system in (k_means, bypassed) else {})  # neither counts


if __name__ == "__main__":
    main(__doc__, (noise, nuisances, pairs_in_noise, dialogue, conversations, diarization, ablation), "recordings")
