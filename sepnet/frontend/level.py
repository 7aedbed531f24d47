"""Bring recordings to one channel and one level before analysis."""

import torch
from torch import Tensor, nn

from sepnet.runtime.precision import full_precision

_FRAME = 1024  # samples
_CANCELLED = 0.2  # of a cell's mean power over the channels
_MARGIN, _NEGLIGIBLE = 0.3, 0.004  # by which a mix must lose less than a plainer one: as a factor, and as a share
_PHASE_STEPS = (1.2, 2.4)  # radians; the second is the golden angle, whose multiples stay well apart
_TIE = 1e-3  # two channels differ equally from their mean, and then the louder is taken


def unit_power(waveform: Tensor, dims: tuple[int, ...] = (-1,)) -> Tensor:
    """Remove the offset and scale to an RMS of one over `dims`. Silence stays silence."""
    tiny = torch.finfo(waveform.dtype).tiny
    # By the peak first, so that squares neither overflow nor vanish.
    scaled = waveform / waveform.detach().abs().amax(dims, keepdim=True).clamp(min=tiny)
    centred = scaled - scaled.mean(-1, keepdim=True)
    return centred * (centred.square().mean(dims, keepdim=True) + 1e-12).rsqrt()


def is_silent(signal: Tensor) -> Tensor:
    """Whether it never moves: (..., time) -> (...)."""
    return (signal == signal[..., :1]).all(-1)


def downmix(mixture: Tensor) -> Tensor:
    """`mono` at unit power: (batch, channel, time) -> (batch, time)."""
    mixture = unit_power(mixture, dims=(-2, -1))
    return mixture[:, 0] if mixture.shape[1] == 1 else unit_power(mono(mixture))


@full_precision
def mono(audio: Tensor, keep_phase: bool = False) -> Tensor:
    """One channel in which no source cancels: (..., channel, time) -> (..., time).

    It is the mean M, unless another mix loses clearly less. With S for the channel that differs most from M, less M,
    the others are M + S, which is that channel, and M + jS and M - jS, which keep the power of a source whatever its
    two gains. More than two channels may cancel in pairs, so there are also mixes that give each its own phase.
    `keep_phase` leaves out all that turn a phase.
    """
    mean = audio.mean(-2, keepdim=True)
    if audio.shape[-2] == 1:
        return mean[..., 0, :]
    scaled = unit_power(audio.detach(), (-2, -1))
    farthest = (scaled - scaled.mean(-2, keepdim=True)).square().sum(-1) + _TIE * scaled.square().sum(-1)
    side = audio.take_along_dim(farthest.argmax(-1)[..., None, None], -2) - mean
    mixes = [mean, mean + side]
    if not keep_phase:
        turned = _in_quadrature(side)
        mixes += [mean + turned, mean - turned, *_each_in_its_own_phase(audio)]
    candidates = torch.cat(mixes, -2)
    # Scaled so that each keeps the power of a noise that differs in every channel.
    scales = audio.new_tensor([audio.shape[-2] ** 0.5] + [1.0] * (len(mixes) - 1))
    losses = _lost_shares(scales[:, None] * candidates.detach(), audio.detach())
    handicaps = losses.new_tensor([min(number, 2.0) for number in range(len(mixes))])
    best = (losses * (1 + _MARGIN * handicaps) + _NEGLIGIBLE * handicaps).argmin(-1)
    return candidates.take_along_dim(best[..., None, None], -2)[..., 0, :]


def _in_quadrature(audio: Tensor) -> Tensor:
    size = 2 << (audio.shape[-1] - 1).bit_length()
    return torch.fft.irfft(1j * torch.fft.rfft(audio, size), size)[..., : audio.shape[-1]]


def _each_in_its_own_phase(audio: Tensor) -> list[Tensor]:
    """sum_c exp(j c step) x_c / sqrt(channels), for each of `_PHASE_STEPS`; two channels need none."""
    channels = audio.shape[-2]
    if channels < 3:
        return []
    phases = audio.new_tensor(_PHASE_STEPS)[:, None] * torch.arange(channels, device=audio.device)
    mixes = phases.cos() @ audio + _in_quadrature(phases.sin() @ audio)
    return list((mixes / channels**0.5).split(1, -2))


def _lost_shares(mixes: Tensor, channels: Tensor) -> Tensor:
    """The share of the channels' loudness that lies in cells which each mix cancels: (..., mix)."""
    both = unit_power(torch.cat([mixes, channels], -2), (-2, -1))
    frames = nn.functional.pad(both, (0, -both.shape[-1] % _FRAME)).unflatten(-1, (-1, _FRAME))
    spectra = torch.fft.rfft(frames * torch.hann_window(_FRAME, dtype=frames.dtype, device=frames.device))
    kept, own = (spectra.real.square() + spectra.imag.square()).split([mixes.shape[-2], channels.shape[-2]], -3)
    whole = own.mean(-3, keepdim=True)
    is_lost = kept < _CANCELLED * whole
    return (whole.sqrt() * is_lost).sum((-2, -1)) / (whole.sqrt().sum((-2, -1)) + 1e-20)
