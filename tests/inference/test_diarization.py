"""The grouping over a whole recording, on made-up voiceprints whose owners are known."""

import itertools

import numpy as np
import pytest

from sepnet.inference.diarization.allocation import WantedVoice, allocate
from sepnet.inference.diarization.clustering import Groups
from sepnet.inference.diarization.talkers import find_talkers
from sepnet.inference.diarization.tracking import forward_backward
from sepnet.inference.diarization.turns import find_spans, speaking
from sepnet.inference.diarization.voices import STEP_SECONDS, Voices
from sepnet.inference.disk_list import DiskList
from sepnet.models.coherence.voiceprint import VoiceprintNetwork

PRINTS = np.linalg.qr(np.random.default_rng(0).normal(size=(64, 64)))[0]
NOBODY = -1
SAME_VOICE = VoiceprintNetwork.same_voice


def chunk(*units, prints=PRINTS, levels=(1,) * 8, seed=0):
    """Each unit is a list of (talker, steps). A step's vector is mostly noise."""
    owners = np.array([[talker for talker, steps in unit for _ in range(steps)] for unit in units])
    vectors = prints[owners] + 0.25 * np.random.default_rng(seed).normal(size=(*owners.shape, 64))
    power = np.where(owners == NOBODY, 1e-6, np.array(levels)[owners])
    talkers = 0.01 + 0.97 * np.eye(3)[(owners != NOBODY).sum(0).clip(max=2)]
    return Voices(vectors, power, power, np.ones((*owners.shape, 1)), talkers, np.array([0.0, 1.0])), owners


def tracked(made):
    """How many talkers were found, and the share of the speech that went to the right one."""
    talkers = find_talkers([voices for voices, _ in made], SAME_VOICE)
    found = np.concatenate([members.argmax(-1).flatten() for members in talkers.members])
    true = np.concatenate([owners.flatten() for _, owners in made])
    right = sum(np.bincount(found[true == talker]).max() for talker in set(true) - {NOBODY})
    return len(talkers.groups), right / (true != NOBODY).sum()


def test_the_posterior_against_every_path():
    chance, steps, states = np.random.default_rng(0), 4, list(itertools.product(range(3), repeat=2))
    log_likelihoods, switches = chance.normal(size=(steps, 3, 3)), chance.uniform(size=(steps, 2))
    expected = np.zeros_like(log_likelihoods)
    for path in np.array(list(itertools.product(states, repeat=steps))):  # (step, chain)
        moves = (1 - switches[1:]) * (path[1:] == path[:-1]) + switches[1:] / 3
        expected[range(steps), *path.T] += moves.prod() * np.exp(log_likelihoods[range(steps), *path.T].sum())
    np.testing.assert_allclose(forward_backward(log_likelihoods, switches), expected / expected[0].sum())


def test_two_turns_in_one_unit_are_told_apart_even_if_one_is_quiet():
    count, right = tracked([chunk([(0, 62), (1, 63)], levels=[1, 0.03])])
    assert count == 2 and right > 0.97


def test_a_voice_that_the_fit_split_in_time_is_joined_again():
    assert tracked([chunk([(0, 70), (NOBODY, 80)], [(NOBODY, 70), (0, 80)])]) == (1, 1)


def test_like_voices_that_sound_together_stay_apart():
    alike = np.stack([PRINTS[0], 0.9 * PRINTS[0] + 0.44 * PRINTS[1]])
    assert tracked([chunk([(0, 150)], [(1, 150)], prints=alike)]) == (2, 1)


def test_units_that_swap_their_talkers_are_put_right():
    count, right = tracked([chunk([(0, 90), (1, 60)], [(1, 90), (0, 60)])])
    assert count == 2 and right > 0.97


@pytest.mark.parametrize(("seconds", "count"), [(8, 2), (600, 1)])
def test_a_slightly_odd_stretch_is_a_talker_only_if_there_was_little_to_pick_it_from(seconds, count):
    prints = np.stack([PRINTS[0], 0.45 * PRINTS[0] + 0.89 * PRINTS[1]])
    lengths = np.array([seconds - 4.0, 4.0])
    assert Groups(lengths[:, None] * prints, lengths, np.zeros((2, 2))).agglomerate(8, SAME_VOICE).max() + 1 == count


def test_a_stranger_who_speaks_once_in_an_hour_is_found():
    lengths = np.array([3600, 8.0])
    assert Groups(lengths[:, None] * PRINTS[:2], lengths, np.zeros((2, 2))).agglomerate(8, SAME_VOICE).tolist() == [
        0,
        1,
    ]


def test_an_hour_of_turns_among_five_talkers():
    chance, made = np.random.default_rng(1), []
    for number in range(400):
        first, second, third = chance.permutation(5)[:3]
        cut = int(chance.integers(20, 120))
        units = [(first, cut), (second, 157 - cut)], [(NOBODY, 130), (third, 27)]
        made.append(chunk(*units[: 1 + number % 2], seed=number))
    count, right = tracked(made)
    assert count == 5 and right > 0.98


@pytest.mark.parametrize("start", range(14, 22))
def test_one_short_word_is_found_wherever_it_falls(start):
    assert len(find_talkers([chunk([(NOBODY, start), (0, 5), (NOBODY, 20)])[0]], SAME_VOICE).groups) == 1


def test_nobody_is_found_in_silence():
    silence = chunk([(NOBODY, 100)])[0]._replace(p_count=np.eye(3)[[0] * 100])  # as for any chunk with no speech
    assert find_talkers([silence], SAME_VOICE) is None


def test_turns_run_through_short_pauses_overlaps_and_the_ends_of_chunks():
    first = chunk([(0, 50), (NOBODY, 4), (0, 46), (NOBODY, 57)], [(NOBODY, 80), (1, 77)])
    second = chunk([(1, 40), (NOBODY, 30), (0, 20), (NOBODY, 10)])
    steps = [speaking(voices, np.eye(2)[owners]) for voices, owners in (first, second)]
    spans = np.array(find_spans(steps, [0, 9], 1, 15.4))
    expected = [[0, 6.4, 0], [5.12, 9 + 2.56, 1], [9 + 4.48, 9 + 5.76, 0]]
    np.testing.assert_allclose(spans, expected, atol=STEP_SECONDS)


def talkers(count):
    """The last two are the most alike."""
    prints = PRINTS[:count] + 0.5 * PRINTS[63] * (np.arange(count) >= count - 2)[:, None]
    return Groups(prints, np.full(count, 10.0), np.zeros((count, count)))


@pytest.mark.parametrize(
    ("heights", "streams", "has_background", "expected"),
    [
        ([200, 100], None, True, (3, [1, 0], 2)),
        ([200, 100], None, False, (2, [1, 0], None)),
        ([200, 100], 2, True, (2, [1, 0], None)),
        ([200], 3, True, (3, [0], 1)),
        ([200, 100, 120], 2, False, (2, [1, 0, 0], None)),
    ],
)
def test_talkers_come_from_the_lowest_up_and_the_background_takes_a_free_stream(
    heights, streams, has_background, expected
):
    allocation = allocate(talkers(len(heights)), np.array(heights), streams, has_background)
    assert (allocation.count, allocation.outputs.tolist(), allocation.background) == expected
    assert len({allocation.name(talker) for talker in range(len(heights))}) == len(heights)


@pytest.mark.parametrize(
    ("is_wanted", "streams", "expected"),
    [
        (True, 2, ([1, 0, 1], 1, [])),
        (True, None, ([1, 0, 2], 3, [])),
        (False, None, ([1, 2, 3], 4, [0])),
        (False, 4, ([1, 2, 3], 3, [0])),
        (False, 3, ([1, 0, 2], 2, [])),
    ],
)
def test_the_first_output_is_the_wanted_voice_alone(is_wanted, streams, expected):
    wanted = WantedVoice(talkers(3).centres[1], 0.999 if is_wanted else 2.0)
    allocation = allocate(talkers(3), np.array([100, 150, 200]), streams, True, wanted)
    assert (allocation.outputs.tolist(), allocation.background, allocation.silent) == expected
    assert allocation.has_voice == is_wanted


def test_two_shelves_share_a_file(tmp_path):
    made = [chunk([(0, steps)], seed=steps)[0] for steps in (3, 9, 5, 1)]
    with (tmp_path / "spare").open("w+b") as file:
        lists = DiskList(file, Voices), DiskList(file, Voices)
        for number, voices in enumerate(made):
            lists[number % 2].put(voices)
            np.testing.assert_equal(tuple(lists[0][0]), tuple(made[0]))
        np.testing.assert_equal([tuple(voices) for voices in lists[1]], [tuple(made[1]), tuple(made[3])])
