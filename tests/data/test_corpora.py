import itertools
import json
import random
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from omegaconf import OmegaConf

import sepnet
from sepnet import SepnetError
from sepnet.data.audio import cache as sound_cache
from sepnet.data.audio import write_audio
from sepnet.data.audio.cache import SoundCache
from sepnet.data.corpora.download import download
from sepnet.data.corpora.from_config import room_files
from sepnet.data.corpora.layouts import read_corpus
from sepnet.data.corpora.premixed import find_premixed
from sepnet.data.scenes import dynamic
from sepnet.data.scenes.effects import Rooms


def tree(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


@pytest.mark.parametrize(
    ("train", "test", "speakers"),
    [
        ("TRAIN/DR1/FCJF0/SA1.WAV", "TEST/DR2/MABW0/SX9.WAV", ("FCJF0", "MABW0")),
        ("train/dr1/fcjf0/sa1.wav", "test/dr2/mabw0/sx9.wav", ("fcjf0", "mabw0")),
        (
            "LibriSpeech/train-clean-100/19/198/19-198-0001.flac",
            "LibriSpeech/test-clean/61/709/61-709-0000.flac",
            ("19", "61"),
        ),
        ("cmu_us_bdl_arctic/wav/arctic_a0001.wav", "cmu_us_bdl_arctic/wav/arctic_b0539.wav", ("bdl", "bdl")),
    ],
)
def test_layouts(tmp_path, train, test, speakers):
    tree(tmp_path, [train, test, "DOC/README.TXT", train.replace(train.split("/")[-1], "._x.wav")])
    assert read_corpus(tmp_path, "train") == {speakers[0]: [tmp_path / train]}
    assert read_corpus(tmp_path, "test") == {speakers[1]: [tmp_path / test]}


def test_a_manifest_from_a_spreadsheet(tmp_path):
    tree(tmp_path, ["a/\xe9.wav", "a/2.wav"])
    (tmp_path / "list.csv").write_text(
        "My corpus\r\n\r\nPath;Speaker;Split\r\na\\e\u0301.wav;Zoë;train\r\na/2.wav;Zoë;test\r\n;;\r\n", "utf-16"
    )
    assert read_corpus(tmp_path / "list.csv", "train") == {"Zoë": [tmp_path / "a" / "\xe9.wav"]}


@pytest.mark.parametrize(
    ("folder", "mix"), [("Libri2Mix/wav16k/min/test", "mix_clean"), ("2speakers/wav8k/min/tt", "mix")]
)
def test_premixed_corpora(cli, two_voices, tmp_path, folder, mix):
    for name, audio in zip((mix, "s1", "s2"), (two_voices.audio, *two_voices.references), strict=True):
        write_audio(tmp_path / "data" / folder / name / "a_b.wav", audio, 16000)
    cli("evaluate", "--data", tmp_path / "data", "-o", tmp_path, "model=oracle", "metrics=[si_sdri]", "examples=0")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["mixtures"] == 1 and summary["metrics"]["si_sdri"]["mean"] > 8


@pytest.mark.parametrize(
    ("preset", "way", "mix", "talkers"),
    [
        ("libri2mix", "{}/{}/test", "mix_clean", 2),
        ("wsj0_2mix", "2speakers/{}/{}/tt", "mix", 2),
        ("wham", "{}/{}/tt", "mix_both", 2),
        ("voicebank", ".", "noisy_testset_wav", 1),
    ],
)
def test_the_presets_score_the_fields_test_sets(cli, two_voices, tmp_path, preset, way, mix, talkers):
    """Every other set and kind of mixture is silent, and would have no score."""
    first, second = two_voices.references
    noise = 0.3 * first.std() * torch.randn_like(first)
    folders = {"s1": first, "s2": second, "mix": first + second, "mix_clean": first + second, "noise": noise}
    folders |= {"mix_both": first + second + noise, "clean_testset_wav": first, "noisy_testset_wav": first + noise}
    for rate, length in ("wav16k", "max"), ("wav16k", "min"), ("wav8k", "max"), ("wav8k", "min"):
        for name, sound in folders.items():
            is_wanted = (rate, length) == ("wav8k", "min") and (name == mix or not name.startswith("mix"))
            if name.endswith("_wav") == (talkers == 1) and (name != "mix" or mix == "mix"):
                write_audio(tmp_path / "data" / way.format(rate, length) / name / "a.wav", sound * is_wanted, 16000)
    cli("evaluate", "--data", tmp_path / "data", "-o", tmp_path, "model=oracle", f"experiment={preset}", "examples=0")
    scores = json.loads((tmp_path / "summary.json").read_text())["metrics"]
    assert scores["si_sdri"]["mean"] > 4 and all(score["count"] == talkers for score in scores.values())


@pytest.mark.parametrize("preset", ["libri2mix", "wsj0_2mix", "wham", "voicebank"])
def test_a_preset_scores_no_other_corpus(cli_error, corpus, tmp_path, preset):
    assert "holds no mixtures" in cli_error("evaluate", "--data", corpus, "-o", tmp_path, f"experiment={preset}")


def test_a_set_is_found_from_any_folder_on_its_way(tmp_path, caplog):
    for way in itertools.product(["wav16k", "wav8k"], ["min"], ["dev", "test"], ["mix_clean", "s1"]):
        write_audio(tmp_path.joinpath(*way, "a.wav"), torch.ones(9), 8000)
    for root in ".", "wav8k", "wav8k/min", "wav8k/min/test":
        (found,) = find_premixed(tmp_path / root, "test", subset=["wav8k", "min"])
        assert found.mixture == tmp_path / "wav8k/min/test/mix_clean/a.wav" and not caplog.text
    assert find_premixed(tmp_path, "test", subset=["wav8k", "dev"])[0].mixture.parts[-3] == "dev"


def test_a_partly_made_corpus_and_unused_settings_are_named(cli_error, cli_warnings, tmp_path):
    for way in itertools.product(["wav8k/max", "wav16k/min"], ["test"], ["mix_clean", "s1", "s2"]):
        write_audio(tmp_path.joinpath("data", *way, "a.wav"), torch.randn(4000), 8000)
    command = "evaluate", "--data", tmp_path / "data", "-o", tmp_path, "model=oracle", "metrics=[snr]", "examples=0"
    assert "has no min" in cli_error(*command, "experiment=libri2mix")
    assert "data.mixtures" in cli_error(*command, "data.subset=[wav8k]", "data.mixtures=-1")
    assert "without data.snr" in cli_warnings(*command, "data.subset=[wav8k]", "data.snr=5")


def test_each_microphone_of_a_response_is_a_place_and_an_empty_one_is_named_at_once(tmp_path):
    idle = torch.full((4, 4000), 0.01)  # inputs with nothing but an offset
    write_audio(tmp_path / "array.wav", torch.cat([torch.eye(4000)[[0, 3, 6, 9]], idle]), 16000)
    rooms = Rooms(room_files(OmegaConf.create({"rooms": str(tmp_path)})), SoundCache(16000))
    gains = rooms.transfer_functions(4, 8000, random.Random(0)).abs()[:, 100:]
    assert (gains.amin(1) > 0.95 * gains.amax(1)).all()  # their mean would be a comb
    (tmp_path / "lost.wav").touch()
    with pytest.raises(SepnetError, match=r"no samples: .*lost\.wav"):
        room_files(OmegaConf.create({"rooms": str(tmp_path)}))


def test_voicebank_is_found_in_folders_of_its_archives_and_beside_a_copy(tmp_path):
    for name in "noisy_testset_wav", "clean_testset_wav":
        for folder in tmp_path / name / name, tmp_path / f"{name}_16k":
            write_audio(folder / "a.wav", torch.ones(9), 8000)
    (found,) = find_premixed(tmp_path, "test")
    assert all(file.exists() and file.parent.name.endswith("_wav") for file in found.files)


def test_a_subset_of_librimix_is_chosen_and_named(tmp_path, caplog):
    for way in itertools.product(
        ["wav16k", "wav8k"], ["max", "min"], ["train-100", "train-360", "test"], ["mix_clean", "s1"]
    ):
        write_audio(tmp_path.joinpath(*way, "a.wav"), torch.ones(9), 8000)

    def taken(*subset):
        return ["/".join(found.mixture.parts[-5:-2]) for found in find_premixed(tmp_path, "train", subset=subset)]

    assert taken() == ["wav16k/max/train-100"] and "taking wav16k/max/train-100" in caplog.text
    assert taken("min", "wav8k", "train-100", "train-360", "test") == ["wav8k/min/train-100", "wav8k/min/train-360"]
    with pytest.raises(sepnet.SepnetError, match="has no wav48k"):
        taken("wav48k")


def test_jobs_that_fetch_one_corpus_at_once(tmp_path, monkeypatch):
    all_unpacked = threading.Barrier(3)

    def unpack(root, speaker, folder_in_archive, download):
        write_audio(root / folder_in_archive / f"cmu_us_{speaker}_arctic" / "a.wav", torch.ones(9), 8000)
        all_unpacked.wait(30)

    monkeypatch.setattr("torchaudio.datasets.CMUARCTIC", unpack)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: download("cmu_arctic", tmp_path, ["bdl"]), range(3)))
    assert [path.name for path in tmp_path.rglob("*")] == ["ARCTIC", "cmu_us_bdl_arctic", "a.wav"]


def test_from_an_archive_to_a_trained_model(cli, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr("torchaudio.datasets.cmuarctic.download_url_to_file", None)  # never the network
    (tmp_path / "txt.done.data").write_text('( arctic_a0001 "Text." )\n')
    for speaker, voice in ("bdl", "low"), ("slt", "high"):
        with tarfile.open(tmp_path / f"cmu_us_{speaker}_arctic.tar.bz2", "w:bz2") as archive:
            archive.add(tmp_path / "txt.done.data", f"cmu_us_{speaker}_arctic/etc/txt.done.data")
            for number, file in enumerate(sorted((corpus / voice / "test").iterdir())):
                archive.add(file, f"cmu_us_{speaker}_arctic/wav/arctic_a000{number}.wav")
    cli("train", "--data", tmp_path, "-o", tmp_path / "run", "experiment=arctic", "model.states=8")
    assert sepnet.load(tmp_path / "run" / "model.ckpt").labels == ["bdl", "slt"]


def test_a_corpus_that_does_not_fit_in_memory_gives_the_same_batches(corpus, monkeypatch):
    def mixtures():
        return dynamic.DynamicMixtures(
            [read_corpus(corpus, "train")] * 2, [], 16000, 800, 4, dynamic.Augmentation(3, 0.1, 3), 0
        )

    expected, streamed = mixtures()[7], mixtures()
    monkeypatch.setattr(sound_cache, "_CACHE_BYTES", 0)
    assert torch.equal(streamed[7], expected) and not streamed.sounds.sounds
