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

from sepnet.kernels.cpu.lanes import LANES, load, positive, spread, store
from sepnet.kernels.cpu.launch import finite_kernel, inner_kernel, launch

_BLOCK = 128  # samples
_TINY = float32(1e-12)  # keeps the states out of the denormal range in silence


@inner_kernel
def _twice(state: Any, real: Any, imaginary: Any, x: Any, y: Any) -> Any:
    """One step of s <- p s + input, for p = real + i imaginary, and of the same again on its output."""
    a, b, c, d = state
    a, b = x + real * a - imaginary * b, y + real * b + imaginary * a
    return a, b, a + real * c - imaginary * d, b + real * d + imaginary * c


@finite_kernel
def _forwards(sound: ndarray, constants: ndarray, saved: ndarray) -> None:
    """Save the state at the start of each block. `sound` runs on in whole blocks while it rings."""
    real, imaginary, gain = load(constants, 0), load(constants, LANES), load(constants, 2 * LANES)
    zero = spread(float32(0))
    state = zero, zero, zero, zero
    for number in range(len(saved)):
        for n in range(4):
            store(saved[number], n * LANES, state[n])
        for t in range(uint64(number * _BLOCK), uint64((number + 1) * _BLOCK)):
            state = _twice(state, real, imaginary, gain * spread(sound[t] + _TINY), zero)


@finite_kernel
def _backwards(sound: ndarray, constants: ndarray, saved: ndarray, back: Any, block: ndarray) -> Any:
    """Fill `block`, (time, real or imaginary, lane), from its `saved` state. `back` is the later block's result."""
    real, imaginary, gain = load(constants, 0), load(constants, LANES), load(constants, 2 * LANES)
    zero = spread(float32(0))
    state = load(saved, 0), load(saved, LANES), load(saved, 2 * LANES), load(saved, 3 * LANES)
    for t in range(_BLOCK):
        state = _twice(state, real, imaginary, gain * spread(sound[uint64(t)] + _TINY), zero)
        store(block, 2 * t * LANES, state[2])
        store(block, (2 * t + 1) * LANES, state[3])
    for t in range(_BLOCK - 1, -1, -1):
        back = _twice(back, real, zero - imaginary, load(block, 2 * t * LANES), load(block, (2 * t + 1) * LANES))
        store(block, 2 * t * LANES, back[2])
        store(block, (2 * t + 1) * LANES, back[3])
    return back


@finite_kernel
def _filter(first: int, last: int, sounds: ndarray, constants: ndarray, outputs: ndarray) -> None:
    """`outputs` is (sound, band, time, real and perhaps imaginary)."""
    blocks, groups, (_, bands, samples, parts) = sounds.shape[1] // _BLOCK, len(constants), outputs.shape
    block, saved = np.empty(2 * LANES * _BLOCK, float32), np.empty((blocks, 4 * LANES), float32)
    for job in range(first, last):
        sound, group, zero = sounds[job // groups], job % groups, spread(float32(0))
        _forwards(sound, constants[group], saved)
        back = zero, zero, zero, zero
        for number in range(blocks - 1, -1, -1):
            start = number * _BLOCK
            back = _backwards(sound[start:], constants[group], saved[number], back, block)
            count, stride = parts * max(0, min(_BLOCK, samples - start)), 2 * LANES // parts
            for lane in range(min(LANES, bands - group * LANES)):
                own = outputs[job // groups, group * LANES + lane].reshape(-1)
                for n in range(uint64(count)):
                    own[uint64(parts * start) + n] = block[n * uint64(stride) + uint64(lane)]


@finite_kernel
def _outline(
    first: int, last: int, sounds: ndarray, constants: ndarray, samples: int, hop: int, rises: ndarray,
    energies: ndarray,
) -> None:  # fmt: skip
    """For one group of bands, which never leave the cache. `energies` is (sound, half period, band or slope, lane)."""
    blocks, before = sounds.shape[1] // _BLOCK, hop // 2
    block, saved = np.empty(2 * LANES * _BLOCK, float32), np.empty((blocks, 4 * LANES), float32)
    for item in range(first, last):
        signs, zero = np.zeros(rises.shape[2] + hop + 1, np.uint16), spread(float32(0))  # a bit a band
        _forwards(sounds[item], constants, saved)
        back, later, energy, slope = (zero, zero, zero, zero), zero, zero, zero
        half = 2 * ((samples - 1 + before) // hop) + ((samples - 1 + before) % hop >= before)
        for number in range(blocks - 1, -1, -1):
            start = number * _BLOCK
            back = _backwards(sounds[item, start:], constants, saved[number], back, block)
            for t in range(min(start + _BLOCK, samples) - 1, start - 1, -1):
                value = load(block, 2 * (t - start) * LANES)
                if t < samples - 1:
                    slope = slope + (later - value) * (later - value)  # which belongs to the later sample
                while t + before < half // 2 * hop + half % 2 * before:
                    store(energies[item, half], 0, energy)
                    store(energies[item, half], LANES, slope)
                    half, energy, slope = half - 1, zero, zero
                signs[uint64(t + before + 1)], energy, later = positive(value), energy + value * value, value
        store(energies[item, half], 0, energy)
        store(energies[item, half], LANES, slope)
        for lane in range(rises.shape[1]):
            own, bit = rises[item, lane], np.uint16(1 << lane)
            for t in range(uint64(len(own))):
                own[t] = np.uint16(signs[t + uint64(1)] & ~signs[t] & bit) != np.uint16(0)


def zero_phase(waveform: Tensor, centres: Tensor, decays: Tensor, ringing: int, real: bool) -> Tensor:
    """(..., time) -> analytic bands, or their real parts, (..., band, time), with a gain of one at each centre.

    `centres` and `decays` are in radians a sample, and the filters ring for `ringing` samples.
    """
    sounds, constants = _prepared(waveform, centres, decays, ringing)
    shape = len(centres), waveform.shape[-1]
    outputs = waveform.new_empty(len(sounds), *shape, 1 if real else 2)
    launch(_filter, len(sounds) * len(constants), sounds, constants, outputs)
    return (outputs[..., 0] if real else torch.view_as_complex(outputs)).view(*waveform.shape[:-1], *shape)


def outline(waveform: Tensor, centres: Tensor, decays: Tensor, ringing: int, hop: int) -> tuple[Tensor, Tensor]:
    """The `Outline` of the real parts of `zero_phase`, for up to `LANES` bands."""
    sounds, constants = _prepared(waveform, centres, decays, ringing)
    (*batch, samples), bands = waveform.shape, len(centres)
    rises = torch.empty(len(sounds), bands, (samples // hop + 1) * hop, dtype=torch.bool)
    energies = waveform.new_zeros(len(sounds), 2 * (samples // hop + 2), 2 * LANES)
    launch(_outline, len(sounds), sounds, constants[0], samples, hop, rises, energies)
    by_band = energies.unflatten(2, (2, LANES))[..., :bands].permute(2, 0, 3, 1)
    return rises.view(*batch, bands, -1), by_band.reshape(2, *batch, bands, -1, 2)


def _prepared(waveform: Tensor, centres: Tensor, decays: Tensor, ringing: int) -> tuple[Tensor, Tensor]:
    """The sounds, padded, and each group's poles and gains."""
    samples, bands = waveform.shape[-1], len(centres)
    padded = math.ceil((samples + ringing) / _BLOCK) * _BLOCK
    sounds = torch.nn.functional.pad(waveform.reshape(-1, samples), (0, padded - samples))
    lanes = torch.arange(-(-bands // LANES) * LANES).clamp(max=bands - 1).view(-1, LANES)
    radii, angles = torch.exp(-decays.double())[lanes], centres.double()[lanes]
    return sounds, torch.cat([radii * angles.cos(), radii * angles.sin(), 2 * (1 - radii) ** 4], 1).float()
