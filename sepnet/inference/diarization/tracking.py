"""Whose each step of each unit is, by a factorial HMM with one chain for each unit and one state for each talker.

    log p(step | talkers k_1 .. k_U) = SHARPNESS sum_u presence_u print_u . centre_{k_u}
                                     + COUPLING sum_{u < v, k_u != k_v} presence_u presence_v log odds(overlap)

So two units that sound at once go to two talkers where the network hears an overlap, and to one where it hears none.
"""

from itertools import combinations

import numpy as np

from sepnet.inference.diarization.voices import Voices

_SHARPNESS = 1.5  # nats a step for a cosine of one
_COUPLING = 0.5
_SUREST = 3.0  # log odds of an overlap
_SWITCH_IN_SPEECH, _SWITCH_IN_PAUSE = 1e-5, 0.02  # the chance in each step that a unit's talker is drawn anew


def track(voices: Voices, centres: np.ndarray, usual_length: float, switch: float = _SWITCH_IN_SPEECH) -> np.ndarray:
    """The chance that each step of each unit is each talker's: (unit, step, talker).

    Args:
        centres: the talkers' voiceprints, (talker, size).
        usual_length: of a step's vector along its own talker's voiceprint.
        switch: the chance of a new draw in a step of speech.
    """
    presence, units = voices.presence, range(len(voices.prints))
    evidence = _SHARPNESS / usual_length * presence[..., None] * (voices.prints @ centres.T)
    overlap = np.log((voices.p_overlap + 1e-9) / (voices.p_single + 1e-9)).clip(-_SUREST, _SUREST)
    differ = 1 - np.eye(len(centres))

    def along(values: np.ndarray, *own: int) -> np.ndarray:
        """(step, talker of each own unit) -> (step, talker of every unit), by broadcasting."""
        return np.expand_dims(values, [1 + unit for unit in units if unit not in own])

    log_likelihoods = sum((along(evidence[unit], unit) for unit in units), np.zeros(()))
    for first, second in combinations(units, 2):
        strength = _COUPLING * presence[first] * presence[second] * overlap
        log_likelihoods = log_likelihoods + along(strength[:, None, None] * differ, first, second)
    switches = switch**presence * _SWITCH_IN_PAUSE ** (1 - presence)
    joint = forward_backward(log_likelihoods, switches.T)
    return np.stack([joint.sum(tuple(1 + other for other in units if other != unit)) for unit in units])


def forward_backward(log_likelihoods: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """The posterior of chains that each keep their state, or draw one evenly.

    Args:
        log_likelihoods: (step, state of the first chain, state of the second, ...), as is the result.
        switches: the chance that a chain draws its state on entering a step, (step, chain).
    """
    states = tuple(range(1, log_likelihoods.ndim))
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(states, keepdims=True))

    def moved(belief: np.ndarray, step: int) -> np.ndarray:
        """The transitions are symmetric, so this serves both directions."""
        for chain, switch in enumerate(switches[step].tolist()):
            belief = (1 - switch) * belief + switch / len(belief) * belief.sum(chain, keepdims=True)
        return belief / belief.sum()

    forward, backward = likelihoods.copy(), np.ones_like(likelihoods)
    for step in range(1, len(likelihoods)):
        forward[step] *= moved(forward[step - 1], step)
    for step in range(len(likelihoods) - 1, 0, -1):
        backward[step - 1] = moved(backward[step] * likelihoods[step], step)
    joint = forward * backward
    return joint / joint.sum(states, keepdims=True)
