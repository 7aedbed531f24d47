"""Gather what there is to see and hear of one separation."""

from dataclasses import replace

import torch
from torch import Tensor

from sepnet.evaluation.known_mixture import Trial
from sepnet.inference.single_call import for_model
from sepnet.report.figures import Example, mask_views, source_names

SHOWN_SECONDS = 10


@torch.no_grad()
def example_of(trial: Trial, insides: bool = True) -> Example:
    """The start of a trial, with the oracle's masks and the model's insides."""
    rate = trial.mixture.sample_rate
    trial = replace(
        trial, mixture=replace(trial.mixture, references=trial.mixture.references[..., : SHOWN_SECONDS * rate])
    )
    ideal, result, audio = trial.ideal(), trial.separation(), trial.mixture.audio
    names = source_names(list(trial.mixture.labels), result.masks.shape[1])
    sources: dict[str, Tensor] = dict(zip(names, result.sources[0], strict=True))
    return Example(
        audio,
        rate,
        sources,
        masks=mask_views(trial.model, result, names),
        ideal_masks=mask_views(ideal.model, ideal.separation(), names),
        references=dict(zip(names, trial.mixture.references, strict=False)),
        views=trial.model.views(for_model(trial.model, audio, rate)) if insides else {},
    )
