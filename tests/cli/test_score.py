import csv
import json

import pytest
import torch

from sepnet import SepnetError
from sepnet.data.audio import resample, write_audio
from sepnet.data.corpora.pairing import pair_up
from sepnet.data.scenes.synthetic import voice

QUICK = "metrics=[si_sdr,si_sdri]", "examples=0"


def sources(take):
    """Two references of equal power that share nothing, and estimates at 20 and 10 dB."""
    first, second = (voice(0.6 + 0.1 * take, pitch, seed=take) for pitch in (110, 230))
    first, second = first - first.mean(), second - second.mean()
    second = second - first * (first @ second) / (first @ first)
    second = second * first.norm() / second.norm()
    return (first, second), (first + 0.1 * second, second + 0.1**0.5 * first)


def write(root, estimate="est/{m}/source_{n}.wav", reference="ref/s{n}/{m}.wav", mixture="mix/{m}.wav"):
    for take, name in enumerate(["talk_a", "talk_b"]):
        references, estimates = sources(take)
        write_audio(root / mixture.format(m=name), sum(references), 16000)
        for n, word in enumerate(["alice", "bob"]):
            write_audio(root / reference.format(m=name, n=n + 1, w=word), references[n], 16000)
            write_audio(root / estimate.format(m=name, n=n + 1, w=word), estimates[n - take], 16000)


def rows(folder):
    with (folder / "scores.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("estimate", "reference"),
    [
        ("est/{m}/source_{n}.wav", "ref/s{n}/{m}.wav"),
        ("est/s{n}/{m}.flac", "ref/{m}/s{n}.wav"),
        ("est/{m}_est{n}.wav", "ref/{m}_{n}.wav"),
        ("est/{m}_{n}.wav", "ref/{w}/{m}.wav"),
        ("est/{m}/{w}.wav", "ref/{m}/{w}.wav"),
    ],
)
def test_any_layout_and_order(cli, tmp_path, estimate, reference):
    write(tmp_path, estimate, reference)
    cli("score", tmp_path / "est", tmp_path / "ref", "--mixtures", tmp_path / "mix", "-o", tmp_path, *QUICK)
    assert [float(row["si_sdri"]) for row in rows(tmp_path)] == pytest.approx([20, 10, 20, 10], abs=0.01)
    assert json.loads((tmp_path / "summary.json").read_text())["baselines"]["oracle"]["si_sdri"]["mean"] > 5
    assert (tmp_path / "report.html").exists() and list(tmp_path.glob("events.*"))


def test_an_unrelated_stem_is_not_taken_for_the_mixture(tmp_path):
    write(tmp_path, mixture="mix/{m}_noise.wav")
    write_audio(tmp_path / "mix" / "talk_a_noise.wav", 0.1 * torch.randn(16000), 16000)
    with pytest.raises(SepnetError, match="no mixture named 'talk_a'"):
        pair_up(tmp_path / "est", tmp_path / "ref", tmp_path / "mix", ("auto", "auto"))


def test_mixtures_may_be_named_for_what_was_added(cli, tmp_path):
    write(tmp_path, mixture="mix/{m}_noise.wav")
    cli("score", tmp_path / "est", tmp_path / "ref", "--mixtures", tmp_path / "mix", "-o", tmp_path, *QUICK)
    assert float(rows(tmp_path)[0]["si_sdri"]) == pytest.approx(20, abs=0.01)


def test_without_mixtures_no_gain_is_made_up(cli, tmp_path):
    write(tmp_path, reference="ref/{w}/{m}.wav")
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    first = rows(tmp_path)[0]
    assert float(first["si_sdr"]) == pytest.approx(20, abs=0.01) and first["missing"] == "si_sdri: no mixture was given"


def test_differences_are_handled_and_named(cli, tmp_path):
    write(tmp_path, mixture="ref/mix_clean/{m}.wav")
    first, second = sources(0)[1]
    write_audio(tmp_path / "est/talk_a/source_1.wav", resample(torch.cat([first, first[:1600]]), 16000, 48000), 48000)
    write_audio(tmp_path / "est/talk_a/source_2.wav", second.roll(37), 16000)
    (tmp_path / "est/talk_b/source_1.wav").write_bytes(b"")
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    first, _, broken, _ = rows(tmp_path)
    assert float(first["si_sdri"]) == pytest.approx(20, abs=0.2) and "the file is empty" in broken["missing"]
    assert all(note in first["notes"] for note in ("from 48000 to 16000 Hz", "cut by 0.1 s", "37 samples late"))


def test_folders_that_share_no_name(cli_error, tmp_path):
    write(tmp_path, estimate="est/other{m}/s{n}.wav")
    assert "no mixture has both" in cli_error("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path)


def test_a_silent_file_costs_its_mixture_and_not_the_mean(cli, tmp_path):
    for take in range(2):
        write_audio(tmp_path / "data/josé" / f"{take}.wav", voice(0.6, 110, seed=take), 16000)
        write_audio(tmp_path / "data/1.10" / f"{take}.wav", take * voice(0.6, 230), 16000)
    cli(
        "evaluate",
        "--data",
        tmp_path / "data",
        "-o",
        tmp_path,
        "model=oracle",
        "data.mixtures=2",
        "data.sources=[josé,1.10]",
        *QUICK,
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["metrics"]["si_sdri"]["missing"] == 2 and 5 < summary["metrics"]["si_sdr"]["mean"] < 30
    assert "si_sdr: every other source of the mixture is silent" in summary["missing"]


@pytest.mark.parametrize(
    ("estimates", "references", "expected"),
    [
        ([f"clip_{n}" for n in range(7)], [f"clip_{n}" for n in range(7)], [(1, 1, None)] * 7),
        (["a_enhanced"], ["a_clean", "a_noisy"], [(1, 1, "a_noisy")]),
        (["a_est1", "a_est2"], ["a", "a_s1", "a_s2"], [(2, 2, "a")]),
    ],
)
def test_clips_and_mixtures_are_not_taken_for_sources(tmp_path, estimates, references, expected):
    for folder, names in ("est", estimates), ("ref", references):
        for name in names:
            write_audio(tmp_path / folder / f"{name}.wav", torch.ones(99), 8000)
    pairs, strays = pair_up(tmp_path / "est", tmp_path / "ref", None, ("auto", "auto"))
    assert [
        (len(p.estimates), len(p.references), p.mixture and p.mixture.stem) for p in pairs
    ] == expected and not strays


def orthogonal(count):
    """Sounds of one length and power that share nothing."""
    noise = torch.randn(8000, count)
    return torch.linalg.qr(noise - noise.mean(0)).Q.T


@pytest.mark.parametrize("estimate", ["clip_{}", "clip_{}_enhanced"])
def test_numbered_clips_of_one_length_are_no_mixture(cli, tmp_path, estimate):
    *clips, error = orthogonal(4)
    for number, clip in enumerate(clips, 1):
        write_audio(tmp_path / "ref" / f"clip_{number}.wav", clip, 8000)
        if number != 2:
            write_audio(tmp_path / "est" / f"{estimate.format(number)}.wav", clip + 0.1 * error, 8000)
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    summary = json.loads((tmp_path / "summary.json").read_text())["metrics"]["si_sdr"]
    assert summary["mean"] == pytest.approx(20, abs=0.01) and summary["missing"] == 1
    assert len({row["mixture"] for row in rows(tmp_path)}) == 3


def test_numbered_files_in_another_order_are_one_mixtures_sources(cli, tmp_path):
    for number, sound in enumerate(orthogonal(2)):
        write_audio(tmp_path / "ref" / f"talk_{1 + number}.wav", sound, 8000)
        write_audio(tmp_path / "est" / f"talk_{2 - number}.wav", sound, 8000)
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    assert min(float(row["si_sdr"]) for row in rows(tmp_path)) > 60


@pytest.mark.parametrize("path", ["song/{}.wav", "{}/song.wav", "song_{}.wav"])
def test_stems_pair_by_name(cli, tmp_path, path):
    bass, drums, vocals = orthogonal(3)
    for name, sound in {"bass": bass, "drums": drums, "vocals": vocals}.items():
        write_audio(tmp_path / "ref" / path.format(name), sound, 8000)
    for name, sound in {
        "drums": vocals + 0.1 * drums,
        "vocals": drums + 0.1 * vocals,
    }.items():  # the tool confused them
        write_audio(tmp_path / "est" / path.format(name), sound, 8000)
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    missing, *scored = rows(tmp_path)
    assert "no estimate of this source" in missing["missing"] and missing["label"] == "bass"
    assert [float(row["si_sdr"]) for row in scored] == pytest.approx([-20, -20], abs=0.01)


@pytest.mark.parametrize(
    ("references", "estimates", "scored", "stray"),
    [
        ("clip_1 clip_2 clip_3", "clip_1 clip_2 - clip_4", 2, "clip_4"),
        ("clip_1 clip_2 clip_3", "clip_1_DeepFilterNet3 clip_2_DeepFilterNet3", 2, None),
        ("clip_1 clip_2 clip_3", "clip_01 clip_02", 2, None),
        ("talk_1 talk_2", "talk_0 talk_1", 2, None),
        ("a/vocals a/drums a/bass", "a/vocals a/drums - a/piano", 2, "piano"),
        ("a/vocals a/drums", "a/vocal a/drum", 2, None),
        ("a/vocals a/accompaniment", "a/vocals a/no_vocals", 2, None),
        ("a/vocals a/instrumental", "a_(Vocals)", 1, None),
        ("a/speech a/noise", "a/speech a/noise", 2, None),
        ("street_noise cafe_noise park", "street_noise cafe_noise park", 3, None),
        ("intro intro_music outro", "intro intro_music outro", 3, None),
        ("final_mix rough", "final_mix rough", 2, None),
        ("a/vocals a/other a/drums a/bass", "a/vocals a/no_vocals", 1, "no_vocals"),
        ("a/vocals a/accompaniment", "a/vocals a/other a/stem_drums", 1, "other"),
        ("a/vocals a/accompaniment a/other a/drums", "a/vocals a/no_vocals", 2, None),
        ("s1/a_music s2/a_music s1/a_noise s2/a_noise", "s1/a_music s2/a_music s1/a_noise s2/a_noise", 4, None),
    ],
)
def test_each_estimate_meets_its_reference_or_is_named(cli_warnings, tmp_path, references, estimates, scored, stray):
    *sounds, error = orthogonal(5)
    for folder, names, noise in ("ref", references, 0), ("est", estimates, 0.1 * error):
        for name, sound in zip(names.split(), sounds, strict=False):
            if name != "-":
                write_audio(tmp_path / folder / f"{name}.wav", sound + noise, 8000)
    said = cli_warnings("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    assert len(rows(tmp_path)) == len(references.split())
    assert [float(row["si_sdr"]) for row in rows(tmp_path) if row["si_sdr"]] == pytest.approx([20] * scored, abs=0.01)
    assert ("have no references" in said) == bool(stray) and (stray or "") in said


def scores_of(cli, folder, references, estimates):
    for side, sounds in ("ref", references), ("est", estimates):
        for name, sound in sounds.items():
            write_audio(folder / side / f"{name}.wav", sound, 8000)
    cli("score", folder / "est", folder / "ref", "-o", folder, *QUICK)
    return [round(float(row["si_sdr"])) if row["si_sdr"] else None for row in rows(folder)]


def test_several_tries_at_one_reference_each_get_a_score(cli, tmp_path):
    sound, error = orthogonal(2)
    tries = {f"p_{level}dB": sound + 10 ** (-level / 20) * error for level in (10, 20)}
    assert scores_of(cli, tmp_path, {"p": sound}, tries) == [10, 20]
    assert len(scores_of(cli, tmp_path, {"p": sound}, {"p_late": sound.roll(160, -1)})) == 3


@pytest.mark.parametrize(
    ("rest", "best", "leak"), [("p_s1", "p_s2", 1), ("p_noise", "p_speech", 1), ("p_A", "p_B", 0.4)]
)
def test_the_best_of_several_sources_is_noted(cli, tmp_path, rest, best, leak):
    sound, error = orthogonal(2)
    assert scores_of(cli, tmp_path, {"p": sound}, {rest: error + leak * sound, best: sound + 0.1 * error}) == [20]
    assert "the best 1 of 2" in rows(tmp_path)[0]["notes"]


def test_files_of_their_own_lengths_are_clips_whatever_their_names(cli, tmp_path):
    *sounds, error = orthogonal(4)
    references = {f"speaker_{n}": sound[: 8000 - 100 * n] for n, sound in enumerate(sounds)}
    estimates = {name: sound + 0.1 * error[: len(sound)] for name, sound in list(references.items())[:2]}
    assert scores_of(cli, tmp_path, references, estimates) == [20, 20, None]


def test_clips_with_the_same_reference_stay_apart(cli, tmp_path):
    sound, error = orthogonal(2)
    references = {f"utterance_{n}": sound for n in range(3)}
    assert scores_of(cli, tmp_path, references, dict.fromkeys(list(references)[1:], sound + 0.1 * error)) == [
        None,
        20,
        20,
    ]


def test_a_file_of_zeros_gains_a_tool_nothing(cli, tmp_path):
    first, second = orthogonal(2)
    estimates = {"a/s1": first + 0.1 * second, "a/s2": 0 * second}
    assert scores_of(cli, tmp_path, {"a/s1": first, "a/s2": second}, estimates) == [20, -20]


def test_a_long_delay_and_another_rest_are_noted(cli, tmp_path):
    vocals, other, drums = orthogonal(3)
    references = {"a/other": other, "a/drums": drums, "a/vocals": vocals}
    scores_of(cli, tmp_path, references, {"a/vocals": vocals.roll(2400), "a/other": other + drums})
    assert all(note in rows(tmp_path)[1]["notes"] for note in ("2400 samples late", "different stems"))


def test_names_that_the_assignment_overrides_are_noted(cli, tmp_path):
    for sound, reference, estimate in zip(orthogonal(2), ("trumpet", "sax"), ("sax", "trumpet"), strict=True):
        write_audio(tmp_path / "ref/song" / f"{reference}.wav", sound, 8000)
        write_audio(tmp_path / "est/song" / f"{estimate}.wav", sound, 8000)
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    assert "trumpet.wav fits sax.wav better" in rows(tmp_path)[0]["notes"]


def test_a_mixtures_files_are_mixed_to_one_channel_alike(cli, tmp_path):
    *sounds, error = orthogonal(3)
    images = torch.tensor([[1.0, -1], [1, 1]])[..., None] * torch.stack(sounds)[:, None]
    write_audio(tmp_path / "ref/a/mixture.wav", images.sum(0), 8000)
    for number, (sound, image) in enumerate(zip(sounds, images, strict=True), 1):
        write_audio(tmp_path / f"ref/a/s{number}.wav", image, 8000)
        write_audio(tmp_path / f"est/a/s{number}.wav", sound + 0.1 * error, 8000)
    cli("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path, *QUICK)
    assert [float(row["si_sdri"]) for row in rows(tmp_path)] == pytest.approx([20, 20], abs=0.01)


def test_noise_alone_is_no_reference(cli_error, tmp_path):
    for name in "ref/a/noise.wav", "est/a/s1.wav":
        write_audio(tmp_path / name, torch.randn(800), 8000)
    assert "holds no references" in cli_error("score", tmp_path / "est", tmp_path / "ref", "-o", tmp_path)
