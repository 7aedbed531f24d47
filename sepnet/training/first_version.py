"""Go on training the learned channels of format 1, to which a noise is one more source."""

from collections.abc import Mapping
from typing import Any

import torch

from sepnet.data.scenes.random_scenes import KINDS, Scenes
from sepnet.models.coherence.first_version import MOST_SOURCES

_SPEAKER_CLASSES = "loss.personas.weight"  # the classes that the first voiceprint was trained on


def countable(shares: Mapping[str, float]) -> dict[str, float]:
    """The kinds of scene whose sources their counter knows."""
    return {kind: share for kind, share in shares.items() if kind not in KINDS or sum(KINDS[kind]) <= MOST_SOURCES}


def as_sources(batch: list[Scenes]) -> list[Scenes]:
    """With each background among the references."""
    groups = []
    for references, background, has_speech in batch:
        is_noisy = background.any(1)
        for chosen, sources in (~is_noisy, references), (is_noisy, torch.cat([references, background[:, None]], 1)):
            if chosen.any():
                groups.append(Scenes(sources[chosen], torch.zeros_like(background[chosen]), has_speech[chosen]))
    return groups


def migrate_resume_file(checkpoint: dict[str, Any]) -> None:
    """Take the speaker classes out of Lightning's state. They are the optimiser's last matrix."""
    if checkpoint["state_dict"].pop(_SPEAKER_CLASSES, None) is None:
        return
    for optimiser in checkpoint["optimizer_states"]:
        optimiser["state"].pop(optimiser["param_groups"][0]["params"].pop(), None)
