"""Zero-phase gammatones by recursion, for many bands side by side.

The gain of a gammatone, 1 / (1 + x^2)^2, is that of a complex pole run twice forwards and twice backwards in time. One
pole at a time is stable in float32, unlike the direct form. The backward pass takes a block at a time and works out
the forward one again from its saved states, so that all it needs stays in the cache.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray, uint64
from torch import Tensor

from sepnet.kernels.cpu.lanes import LANES, load, spread, store
from sepnet.kernels.cpu.launch import finite_kernel, launch

_BLOCK = 128  # samples
_TINY = float32(1e-12)  # keeps the states out of the denormal range in silence


@finite_kernel
def _twice(state: Any, real: Any, imaginary: Any, x: Any, y: Any) -> Any:
    """One step of s <- p s + input, for p = real + i imaginary, and of the same again on its output."""
    a, b, c, d = state
    a, b = x + real * a - imaginary * b, y + real * b + imaginary * a
    return a, b, a + real * c - imaginary * d, b + real * d + imaginary * c


@finite_kernel
def _filter(first: int, last: int, sounds: ndarray, constants: ndarray, outputs: ndarray) -> None:
    """`outputs` is (sound, band, time, real and perhaps imaginary); `sounds` run on in whole blocks while they ring."""
    blocks, groups, (_, bands, samples, parts) = sounds.shape[1] // _BLOCK, len(constants), outputs.shape
    block, saved = np.empty(2 * LANES * _BLOCK, float32), np.empty((blocks, 4 * LANES), float32)
    for job in range(first, last):
        sound, group, zero = sounds[job // groups], job % groups, spread(float32(0))
        real, imaginary, gain = (
            load(constants[group], 0),
            load(constants[group], LANES),
            load(constants[group], 2 * LANES),
        )
        state = zero, zero, zero, zero
        for number in range(blocks):
            for n in range(4):
                store(saved[number], n * LANES, state[n])
            for t in range(uint64(number * _BLOCK), uint64((number + 1) * _BLOCK)):
                state = _twice(state, real, imaginary, gain * spread(sound[t] + _TINY), zero)
        back, conjugate = (zero, zero, zero, zero), zero - imaginary
        for number in range(blocks - 1, -1, -1):
            start, kept = number * _BLOCK, saved[number]
            state = load(kept, 0), load(kept, LANES), load(kept, 2 * LANES), load(kept, 3 * LANES)
            for t in range(_BLOCK):
                state = _twice(state, real, imaginary, gain * spread(sound[uint64(start + t)] + _TINY), zero)
                store(block, 2 * t * LANES, state[2])
                store(block, (2 * t + 1) * LANES, state[3])
            for t in range(_BLOCK - 1, -1, -1):
                back = _twice(back, real, conjugate, load(block, 2 * t * LANES), load(block, (2 * t + 1) * LANES))
                store(block, 2 * t * LANES, back[2])
                store(block, (2 * t + 1) * LANES, back[3])
            count, stride = parts * max(0, min(_BLOCK, samples - start)), 2 * LANES // parts
            for lane in range(min(LANES, bands - group * LANES)):
                own = outputs[job // groups, group * LANES + lane].reshape(-1)
                for n in range(uint64(count)):
                    own[uint64(parts * start) + n] = block[n * uint64(stride) + uint64(lane)]


def zero_phase(waveform: Tensor, centres: Tensor, decays: Tensor, ringing: int, real: bool) -> Tensor:
    """(..., time) -> analytic bands, or their real parts, (..., band, time), with a gain of one at each centre.

    `centres` and `decays` are in radians a sample, and the filters ring for `ringing` samples.
    """
    samples, bands = waveform.shape[-1], len(centres)
    padded = math.ceil((samples + ringing) / _BLOCK) * _BLOCK
    sounds = torch.nn.functional.pad(waveform.reshape(-1, samples), (0, padded - samples))
    lanes = torch.arange(-(-bands // LANES) * LANES).clamp(max=bands - 1).view(-1, LANES)
    radii, angles = torch.exp(-decays.double())[lanes], centres.double()[lanes]
    constants = torch.cat([radii * angles.cos(), radii * angles.sin(), 2 * (1 - radii) ** 4], 1).float()
    outputs = waveform.new_empty(len(sounds), bands, samples, 1 if real else 2)
    launch(_filter, len(sounds) * len(constants), sounds, constants, outputs)
    return (outputs[..., 0] if real else torch.view_as_complex(outputs)).view(*waveform.shape[:-1], bands, samples)
