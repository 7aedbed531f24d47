"""Integrate-and-fire neurons on the CPU."""

from numpy import float32, ndarray
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.dispatch import copies
from sepnet.kernels.integrate_and_fire import NeuronState

_NEGLIGIBLE = 1e-20  # a decaying potential would go denormal, which is slow


@finite_kernel
def _integrate_and_fire(
    first: int, last: int, drive: ndarray, retention: ndarray, lateral: ndarray, potential: ndarray,
    waiting: ndarray, spikes: ndarray, refractory: int, reset: bool, train: ndarray,
) -> None:  # fmt: skip
    zero, one, pause, kept = float32(0), float32(1), float32(refractory), float32(0 if reset else 1)
    neurons = drive.shape[2]
    for item in range(first, last):
        level, wait, fired, feedback = potential[item], waiting[item], spikes[item], spikes[item] * zero
        count = one
        for step in range(drive.shape[1]):
            if count > zero:
                for source in range(neurons):
                    if fired[source] > zero:
                        for n in range(neurons):
                            feedback[n] += lateral[source, n]
            count = zero
            for n in range(neurons):
                value = retention[n] * level[n] + drive[item, step, n] + feedback[n]
                spike = one if (value > one) & (wait[n] == zero) else zero
                value = kept * value if spike + wait[n] > zero else value
                level[n] = value if abs(value) > float32(_NEGLIGIBLE) else zero
                wait[n] = spike * pause + (wait[n] - one if wait[n] > zero else zero)
                train[item, step, n] = fired[n] = spike
                feedback[n] = zero
                count += spike


def integrate_and_fire(
    drive: Tensor, retention: Tensor, lateral: Tensor, state: NeuronState, refractory: int, reset: bool
) -> tuple[Tensor, NeuronState]:
    state = NeuronState(*copies(*state))
    train = drive.new_empty(drive.shape)
    launch(_integrate_and_fire, len(drive), drive, retention, lateral, *state, refractory, reset, train)
    return train, state
