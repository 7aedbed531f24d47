"""The whole time loop of `NonlinearPCA` on the CPU: at each frame, `minimise` on `Coincidence.error_and_gradient`.

In PyTorch a frame takes hundreds of calls on a few thousand numbers each, so dispatch is nearly all of its time.
"""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.dispatch import copies


@finite_kernel
def _dot(first: ndarray, second: ndarray) -> float32:
    total = float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@finite_kernel
def _add(total: ndarray, scale: float32, term: ndarray) -> None:
    for i in range(len(total)):
        total[i] += scale * term[i]


@finite_kernel
def _error(rows: ndarray, columns: ndarray, weights: ndarray, gradient: ndarray) -> float32:
    """`weights` are the encoder and the decoder, (2, stream, channel); `gradient` gets that shape too.

    `Coincidence.error_and_gradient` derives the equations, in the same symbols.
    """
    encoder, decoder, streams = weights[0], weights[1], weights.shape[1]
    hidden, residual = np.empty((streams, columns.shape[2]), float32), np.empty(columns.shape[2], float32)
    error, two = float32(0), float32(2)
    gradient.fill(0)
    for rate in range(len(rows)):
        real, imaginary, first, second = rows[rate, 0], rows[rate, 1], columns[rate, 0], columns[rate, 1]
        for s in range(streams):  # H = relu(W C)
            a, b = _dot(real, encoder[s]), _dot(imaginary, encoder[s])
            for i in range(len(first)):
                drive = a * first[i] + b * second[i]
                hidden[s, i] = drive if drive > float32(0) else float32(0)
        for s in range(streams):
            a, b = _dot(real, decoder[s]), _dot(imaginary, decoder[s])
            for i in range(len(first)):
                residual[i] = -a * first[i] - b * second[i]  # -V^T C
            error += _dot(hidden[s], residual)  # -<H, V^T C>
            for other in range(streams):
                _add(residual, _dot(decoder[s], decoder[other]), hidden[other])  # R = V^T V H - V^T C
                _add(gradient[1, s], two * _dot(hidden[s], hidden[other]), decoder[other])  # 2 H H^T V^T
            error += _dot(hidden[s], residual)  # <H, R>
            for i in range(len(first)):
                residual[i] = residual[i] if hidden[s, i] > float32(0) else float32(0)  # R * [W C > 0]
            for part in range(2):
                _add(gradient[0, s], two * _dot(residual, columns[rate, part]), rows[rate, part])  # 2 (...) C^T
                _add(gradient[1, s], -two * _dot(hidden[s], columns[rate, part]), rows[rate, part])  # -2 H C^T
    return error


@finite_kernel
def _objective(
    rows: ndarray, columns: ndarray, weight: float32, base: ndarray, reach: ndarray, resting: ndarray,
    stiffness: float32, offsets: ndarray, gradient: ndarray,
) -> float32:  # fmt: skip
    shape, weights = (2, len(base) // (2 * rows.shape[2]), rows.shape[2]), np.empty(len(base), float32)
    for i in range(len(base)):
        weights[i] = base[i] + reach[i] * offsets[i]
    loss = weight * _error(rows, columns, weights.reshape(shape), gradient.reshape(shape))
    for i in range(len(base)):
        strain = offsets[i] - resting[i]
        loss += stiffness * strain * strain
        gradient[i] = weight * reach[i] * gradient[i] + float32(2) * stiffness * strain
    return loss


@finite_kernel
def _fit(
    first: int, last: int, rows: ndarray, columns: ndarray, weights: ndarray, bases: ndarray, reaches: ndarray,
    first_steps: ndarray, constants: ndarray, iterations: int, history: int, states: ndarray, outputs: ndarray,
) -> None:  # fmt: skip
    stiffness, retention, armijo, backtrack = constants[0], constants[1], constants[2], constants[3]
    size, slots, one = states.shape[1], history + 1, float32(1)
    steps, changes = np.empty((slots, size), float32), np.empty((slots, size), float32)
    inverses, shares = np.empty(slots, float32), np.empty(slots, float32)
    resting, trial, gradient = np.empty(size, float32), np.empty(size, float32), np.empty(size, float32)
    for item in range(first, last):
        point = states[item]
        for frame in range(rows.shape[1]):
            for i in range(size):
                resting[i] = retention * point[i] if abs(point[i]) > float32(1e-15) else float32(0)  # never denormal
            row, column, weight = rows[item, frame], columns[item, frame], weights[item, frame]
            base, reach, scale, length = bases[item, frame], reaches[item, frame], first_steps[item, frame], one
            loss = _objective(row, column, weight, base, reach, resting, stiffness, point, gradient)
            for iteration in range(iterations):
                step, change, oldest = steps[iteration % slots], changes[iteration % slots], max(0, iteration - history)
                for i in range(size):
                    step[i] = -length * gradient[i]
                # Nocedal's two loops turn the gradient into the step, as in `lbfgs._inverse_hessian_times`.
                for earlier in range(iteration - 1, oldest - 1, -1):
                    n = earlier % slots
                    shares[n] = inverses[n] * _dot(steps[n], step)
                    _add(step, -shares[n], changes[n])
                for i in range(size):
                    step[i] *= scale
                for earlier in range(oldest, iteration):
                    n = earlier % slots
                    _add(step, shares[n] - inverses[n] * _dot(changes[n], step), steps[n])
                for i in range(size):
                    trial[i] = point[i] + step[i]
                new_loss = _objective(row, column, weight, base, reach, resting, stiffness, trial, change)
                _add(change, -one, gradient)
                curvature, inverses[iteration % slots] = _dot(step, change), 0
                if curvature > float32(1e-12):
                    inverses[iteration % slots] = one / curvature
                    scale = curvature / max(_dot(change, change), float32(1e-18))
                if new_loss - loss <= armijo * _dot(gradient, step):  # Armijo's condition
                    _add(point, one, step)
                    _add(gradient, one, change)
                    loss, length = new_loss, one
                else:
                    length *= backtrack
            for i in range(size):
                outputs[item, frame, i] = point[i]


def fit(
    factors: tuple[Tensor, Tensor], weights: Tensor, bases: Tensor, reaches: Tensor, first_steps: Tensor,
    state: Tensor, constants: tuple[float, float, float, float], iterations: int, history: int,
) -> Tensor:  # fmt: skip
    """The offsets after each frame, in the shape of `bases`."""
    offsets = bases.new_empty(bases.shape)
    frames = *factors, weights, bases.flatten(2), reaches.flatten(2), first_steps
    outputs = *copies(state.flatten(1)), offsets.flatten(2)
    launch(_fit, len(bases), *frames, torch.tensor(constants, dtype=torch.float32), iterations, history, *outputs)
    return offsets
