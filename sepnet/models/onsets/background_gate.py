"""Take back the boundaries that only seemed to be sound.

The neurons measure against the loudest sound so far, and from silence before the recording. So at its start, a faint
background is as loud as anything, and its mere presence is an onset.
"""

import torch
from torch import Tensor, nn

_BEFORE, _AFTER = 0.03, 0.06  # seconds around a boundary in which its level is read
_FUTURE = 30.0  # seconds in which a louder sound is looked for
_OPENING = 0.05  # seconds; a boundary before this may be the recording's own start
_LEAD_IN, _NOTHING = 0.15, 1e-5  # seconds of silence that may come before it, as a share of the loudest sound
_QUIET = 10 ** (-12 / 20)  # of the loudest sound, under which the opening may be background
_STEADY = 2.0  # and it is, if it is less than so many times the background
_BACKGROUND_QUANTILE = 0.1


def column_levels(audio: Tensor, samples: int) -> Tensor:
    """The RMS, less any offset, of each `samples` in a row: (channel, time) -> (column,), on the CPU."""
    padding = -audio.shape[-1] % samples
    columns = nn.functional.pad(audio.detach().double(), (0, padding), "replicate").unflatten(-1, (-1, samples))
    return columns.var(-1, correction=0).mean(0).sqrt().cpu()


def is_audible(time: float, levels: Tensor, column: float, knee: float, memory: float) -> bool:
    """Whether a boundary holds, given what comes after it.

    Args:
        levels: from `column_levels`, for columns of `column` seconds.
        knee: the share of the recent peak under which sound does not count.
        memory: seconds over which a peak fades to 1/e, here backwards in time.
    """
    first = min(max(0, int((time - _BEFORE) / column)), len(levels) - 1)
    own = levels[first : int((time + _AFTER) / column) + 1].max()
    future = levels[first : first + round(_FUTURE / column)]
    loudest = (future * torch.exp(-torch.arange(len(future)) * column / memory)).max()
    if own <= knee * loudest:
        return False
    # Encoders put some silence before the recording itself.
    begin = int((levels[: round(_LEAD_IN / column)] > _NOTHING * loudest).int().argmax())
    is_opening = time < begin * column + _OPENING and levels[begin] > 0
    return not (is_opening and _opens_with_background(levels[begin : begin + len(future)], round(_OPENING / column)))


def _opens_with_background(levels: Tensor, columns: int) -> bool:
    sounding = levels[: int(levels.nonzero().max()) + 1]  # without any padding at the end
    smooth = nn.functional.avg_pool1d(sounding.square()[None], min(columns, len(sounding)), 1)[0].sqrt()
    opening = smooth[: columns + 1].max()
    return bool(opening < _QUIET * smooth.max() and opening < _STEADY * smooth.quantile(_BACKGROUND_QUANTILE))
