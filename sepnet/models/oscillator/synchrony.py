"""From the firing of one layer to the input of the next, and to masks."""

import torch
from torch import Tensor, nn

from sepnet.neurons import Firing


def multiplicative_synapses(activity: Tensor, by_bin: bool, geometric: bool) -> Tensor:
    """Equation 8, in logarithms: (frame, channel, bin) -> (frame, channel), from 0 to 1.

    Args:
        by_bin: weigh bin i by 1 / i, as for the CAM.
        geometric: take the root of the product, so that the number of firing bins does not count.
    """
    fired = activity.detach().sign()  # as floats, which sum faster than booleans
    weights = 1 / torch.arange(1, activity.shape[-1] + 1, device=activity.device)
    logs = torch.addcmul(1 - fired, activity * weights if by_bin else activity, fired).log().sum(-1)
    if geometric:
        return (logs / fired.sum(-1).clamp(min=1)).exp() * fired.amax(-1)
    return logs / (logs.amin(-1, keepdim=True) - 1e-6)  # negated, since the product itself underflows


def phase_groups(firing: Firing, groups: int) -> Tensor:
    """Cut the units, in the order of their last spikes, at the widest gaps: (frame, channel) labels."""
    times, order = firing.last_spike.sort(dim=1, stable=True)
    gaps = times.diff(dim=1, prepend=times[:, :1])
    widest = gaps.topk(min(groups - 1, gaps.shape[1]), dim=1)
    cuts = torch.zeros_like(order).scatter(1, widest.indices, (widest.values > 0).long())
    return torch.zeros_like(order).scatter(1, order, cuts.cumsum(1))


def group_means(values: Tensor, labels: Tensor, groups: int) -> Tensor:
    """Each unit's value replaced by the mean of its group; both are (frame, channel)."""
    members = nn.functional.one_hot(labels, groups).to(values)
    means = (values[:, None] @ members) / members.sum(1, keepdim=True).clamp(min=1)
    return means[:, 0].gather(1, labels)


def stream_masks(strength: Tensor, streams: int, binary: bool) -> Tensor:
    """Streams lie evenly from strength 1 down to 0: (..., frame, channel) -> (..., stream, channel, frame)."""
    place = (1 - strength.mT.clamp(0, 1)).unsqueeze(-3) * (streams - 1)
    own = torch.arange(streams, device=strength.device)[:, None, None]
    return (1 - ((place.round() if binary else place) - own).abs()).relu()
