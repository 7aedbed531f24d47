"""From the firing of one layer to the input of the next, and to masks."""

import torch
from torch import Tensor, nn

from sepnet.neurons import Firing, OscillatorState

_IN_PHASE = 0.5  # time units; spikes this close are never parted


def log_product(activity: Tensor) -> Tensor:
    """Of the activities along the last axis, where a silent unit counts as one (equation 9)."""
    fired = activity.detach().sign()
    return torch.addcmul(1 - fired, activity, fired).log().sum(-1)


def multiplicative_synapses(activity: Tensor, by_bin: bool, geometric: bool) -> Tensor:
    """Equation 8, in logarithms: (frame, channel, bin) -> (frame, channel), from 0 to 1.

    Args:
        by_bin: weigh bin i by 1 / i, as for the CAM.
        geometric: take the root of the product, so that the number of firing bins does not count.
    """
    fired = activity.detach().sign()  # as floats, which sum faster than booleans
    weights = 1 / torch.arange(1, activity.shape[-1] + 1, device=activity.device)
    logs = log_product(activity * weights if by_bin else activity)
    if geometric:
        return (logs / fired.sum(-1).clamp(min=1)).exp() * fired.amax(-1)
    return logs / (logs.amin(-1, keepdim=True) - 1e-6)  # negated, since the product itself underflows


def phase_groups(firing: Firing, groups: int, waits: Tensor | None = None) -> Tensor:
    """Cut the units, in the order of their last spikes, at the widest gaps: (frame, channel) labels.

    Phase is circular: a group may be half way through firing when the run ends. `waits`, (frame, channel), closes the
    circle. It is the time from the start of the run to each unit's next spike.
    """
    times, order = firing.last_spike.sort(dim=1, stable=True)
    next_spike = times[:, -1:] + torch.inf if waits is None else waits.gather(1, order[:, :1])
    gaps = torch.cat([next_spike - times[:, -1:], times.diff(dim=1)], 1)  # before each unit
    widest = gaps.topk(min(groups, gaps.shape[1]), dim=1)
    cuts = torch.zeros_like(order).scatter(1, widest.indices, (widest.values > _IN_PHASE).long())
    labels = cuts.cumsum(1) % cuts.sum(1, keepdim=True).clamp(min=1)  # with no cut before the first, it joins the last
    return torch.zeros_like(order).scatter(1, order, labels)


def time_to_spike(state: OscillatorState, inputs: Tensor, epsilon: float) -> Tensor:
    """A silent unit jumps once y, which falls as exp(-epsilon t), has reached its input. An active one is far off."""
    return ((state.y / inputs).clamp(min=1).log() / epsilon).masked_fill(state.x > 0, torch.inf)


def group_means(values: Tensor, labels: Tensor, groups: int) -> Tensor:
    """Each unit's value replaced by the mean of its group; both are (frame, channel)."""
    members = nn.functional.one_hot(labels, groups).to(values)
    means = (values[:, None] @ members) / members.sum(1, keepdim=True).clamp(min=1)
    return means[:, 0].gather(1, labels)


def stream_masks(strength: Tensor, streams: int, binary: bool) -> Tensor:
    """Streams lie evenly from strength 1 down to 0: (..., frame, channel) -> (..., stream, channel, frame)."""
    position = (1 - strength.mT.clamp(0, 1)).unsqueeze(-3) * (streams - 1)
    own = torch.arange(streams, device=strength.device)[:, None, None]
    return (1 - ((position.round() if binary else position) - own).abs()).relu()
