import numpy as np

from sepnet.inference.casting import Sighting, cast

VOICES = np.linalg.qr(np.random.default_rng(0).normal(size=(64, 64)))[0]


def sightings(chunks):
    """Each chunk lists the voices of its streams, with None for silence. Lower numbers are lower voices."""
    chance, seen = np.random.default_rng(1), []
    for voices in chunks:
        prints = VOICES[[63 if voice is None else voice for voice in voices]] + 0.07 * chance.normal(
            size=(len(voices), 64)
        )
        energy = np.array([voice is not None for voice in voices], float)
        seen.append(
            Sighting(
                prints / np.linalg.norm(prints, axis=1, keepdims=True),
                energy,
                np.array([v or 0 for v in voices], float),
                None,
            )
        )
    return seen


def test_an_hour_of_turns_keeps_each_voice_in_its_place():
    chance = np.random.default_rng(2)
    chunks = [
        [2, None],
        *([[0, None], [1, None], [2, None], [2, 0], [1, 2], [None, None]][n] for n in chance.integers(6, size=400)),
    ]
    for voices, places in zip(chunks, cast(sightings(chunks), 8), strict=True):
        assert all(voice in (None, place) for voice, place in zip(voices, places, strict=True))


def test_a_voice_that_one_chunk_split_is_joined_again():
    chunks = [[0, None]] * 5 + [[0, 0]] + [[0, None]] * 5
    places = cast(sightings(chunks), 2)
    assert places[5] == [0, 0] and {first for first, _ in places} == {0}


def test_like_voices_that_always_sound_together_stay_apart():
    assert all(sorted(places) == [0, 1] for places in cast(sightings([[0, 0]] * 6), 2))
