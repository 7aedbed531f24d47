"""Videos and captures: the right track, at the times of the picture."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import torch

from sepnet import SepnetError
from sepnet.data.audio import find_audio, read_audio, write_audio
from sepnet.metrics import snr

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
PICTURE = "-f lavfi -i color=size=32x32:rate=10:duration=20"
CODECS = {"mkv": "flac", "webm": "libopus", "mp4": "aac", "mov": "aac", "ts": "mp2", "m2ts": "ac3", "flv": "aac"}


def ffmpeg(folder, options):
    subprocess.run(["ffmpeg", "-v", "error", "-y", *options.split()], cwd=folder, check=True)


def with_hit(path, at, seconds=6):
    age = torch.arange(seconds * 48000) / 48000 - at
    write_audio(path, 0.2 * torch.randn(len(age)) * torch.exp(-age.abs() / 0.03) * (age >= 0), 48000)


def hit_of(path, **options):
    audio, rate = read_audio(path, **options)
    return int((audio[0].abs() > 0.1).int().argmax()) / rate


@needs_ffmpeg
@pytest.mark.parametrize("kind", CODECS)
def test_a_late_track_and_a_drop_out_keep_their_times(tmp_path, kind):
    with_hit(tmp_path / "a.wav", 1.0)
    ffmpeg(tmp_path, f"{PICTURE} -itsoffset 0.8 -i a.wav -c:a {CODECS[kind]} late.{kind}")
    assert hit_of(tmp_path / f"late.{kind}") == pytest.approx(1.8, abs=0.035)
    with_hit(tmp_path / "a.wav", 16.5, 18)
    for end in 4, 15:
        ffmpeg(tmp_path, f"{PICTURE} -i a.wav -af aselect='not(between(t,3,{end}))' -c:a {CODECS[kind]} gap.{kind}")
        assert hit_of(tmp_path / f"gap.{kind}") == pytest.approx(16.5, abs=0.035)


@needs_ffmpeg
@pytest.mark.parametrize("later", ["-ac 6", "-ar 44100", "-af pan=stereo|c0=c0|c1=-1*c0"])
def test_a_change_of_channels_or_rate_shifts_and_loses_nothing(tmp_path, later):
    with_hit(tmp_path / "early.wav", 1.0, 2)
    with_hit(tmp_path / "late.wav", 1.0, 2)
    ffmpeg(tmp_path, f"{PICTURE} -itsoffset 0.5 -i early.wav -t 2.5 -c:a ac3 early.ts")
    ffmpeg(tmp_path, f"{PICTURE} -i late.wav -t 2 -c:a ac3 {later} -output_ts_offset 4 late.ts")
    (tmp_path / "both.ts").write_bytes(b"".join((tmp_path / name).read_bytes() for name in ("early.ts", "late.ts")))
    audio, rate = read_audio(tmp_path / "both.ts")
    is_loud = audio.abs().amax(0) > 0.1
    hits = [start + int(is_loud[start * rate :].int().argmax()) / rate for start in (0, 3)]
    assert hits == pytest.approx([1.5, 5], abs=0.12)  # the muxer moves each part's clock by a picture


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["ts", "vob"])
def test_a_camcorders_joined_parts_gain_no_silence(tmp_path, kind):
    with_hit(tmp_path / "a.wav", 1.0, 4)
    ffmpeg(tmp_path, f"{PICTURE} -i a.wav -t 4 -r 25 -c:a ac3 a.{kind}")
    (tmp_path / "joined").write_bytes(2 * (tmp_path / f"a.{kind}").read_bytes())
    audio, rate = read_audio(tmp_path / "joined")
    assert int((audio[0, 2 * rate :].abs() > 0.1).int().argmax()) / rate == pytest.approx(3, abs=0.05)


@needs_ffmpeg
def test_a_track_keeps_the_time_of_its_own_programme(tmp_path):
    with_hit(tmp_path / "a.wav", 1.0, 2)
    short = "-f lavfi -i color=size=32x32:rate=10:duration=2"
    inputs = f"{short} -i a.wav -itsoffset 100 {short} -itsoffset 100.5 -i a.wav -map 0 -map 1 -map 2 -map 3"
    ffmpeg(tmp_path, f"{inputs} -program st=0:st=1 -program st=2:st=3 a.ts")
    assert [hit_of(tmp_path / "a.ts", track=track) for track in (1, 2)] == pytest.approx([1, 1.5], abs=0.035)


@needs_ffmpeg
@pytest.mark.parametrize("suffix", ["opus", "ogg"])
def test_a_gap_in_an_ogg_stream_keeps_its_length(tmp_path, caplog, suffix):
    with_hit(tmp_path / "a.wav", 4.5)
    ffmpeg(tmp_path, f"-i a.wav -af aselect='not(between(t,3,4))' gap.{suffix}")
    assert hit_of(tmp_path / f"gap.{suffix}") == pytest.approx(4.5, abs=0.035) and "is missing" in caplog.text


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "marks", "listed"),
    [
        ("a.mka", "-disposition:0 0 -disposition:1 default -metadata:s:1 language=pt-BR", "2 (pt-BR)"),
        ("a.ts", "-disposition:0 visual_impaired -metadata:s:0 language=eng", "visual impaired"),
    ],
)
def test_tracks_are_known_by_all_their_marks(tmp_path, caplog, name, marks, listed):
    for number in 1, 2:
        with_hit(tmp_path / f"{number}.wav", number, 3)
    ffmpeg(tmp_path, f"-i 1.wav -i 2.wav -map 0 -map 1 {marks} {name}")
    assert hit_of(tmp_path / name) == pytest.approx(2, abs=0.035) and listed in caplog.text


@needs_ffmpeg
@pytest.mark.parametrize("codec", ["flac", "libvorbis", "libopus"])
def test_a_whole_track_gets_no_silence(tmp_path, codec):
    time = torch.arange(6 * 48000) / 48000
    sound = 0.3 * torch.sin(2 * torch.pi * 300 * time) * (1 + (time % 0.5 < 0.01))  # steps change a codec's block size
    write_audio(tmp_path / "a.wav", sound, 48000)
    ffmpeg(tmp_path, f"-i a.wav -c:a {codec} a.mka")
    assert read_audio(tmp_path / "a.mka")[0][0, 2400 : len(time) - 2400].unfold(0, 160, 80).std(1).min() > 0.1


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["mkv", "mp4"])
def test_the_default_track_is_taken_and_another_can_be_chosen(cli, tmp_path, caplog, kind):
    for number in 1, 2:
        with_hit(tmp_path / f"{number}.wav", number)
    marks = "-disposition:a:0 0 -disposition:a:1 default -metadata:s:a:1 language=deu"
    ffmpeg(tmp_path, f"{PICTURE} -i 1.wav -i 2.wav -map 0 -map 1 -map 2 {marks} film.{kind}")
    film = tmp_path / f"film.{kind}"
    assert hit_of(film) == pytest.approx(2, abs=0.035) and "track 2 of" in caplog.text and "2 (deu)" in caplog.text
    cli("segment", film, "-o", tmp_path, "track=1")
    assert np.loadtxt(tmp_path / "film" / "onsets.txt") == pytest.approx(1, abs=0.035)
    for path, track in (film, 3), (tmp_path / "1.wav", 2):
        with pytest.raises(SepnetError, match=f"has no track {track}"):
            read_audio(path, track=track)


@needs_ffmpeg
def test_a_folder_gives_whatever_is_read_when_named(tmp_path):
    with_hit(tmp_path / "a.wav", 0.5, 1)
    (tmp_path / "in").mkdir()
    formats = {
        "a.ts": "mpegts",
        "b": "wav",
        "c.rec": "mpegts",
        "d.audio": "ipod",
        "e.x": "mp3",
        "f.ogx": "ogg",
        "g.3g2": "mov",
        "h.dat": "mpegts",
    }
    for name, container in formats.items():
        ffmpeg(tmp_path, f"-i a.wav -f {container} in/{name}")
    (tmp_path / "in" / "code.ts").write_text("G" * 2000)
    (tmp_path / "in" / "notes.txt").write_text("OggS is how they begin", "utf-16")
    assert [file.name for file in find_audio(tmp_path / "in")] == list(formats)
    assert all(hit_of(file) == pytest.approx(0.5, abs=0.035) for file in find_audio(tmp_path / "in"))


@needs_ffmpeg
def test_a_folder_gives_links_and_captures_that_begin_within_a_packet(tmp_path):
    with_hit(tmp_path / "elsewhere" / "a.wav", 0.5, 1)
    (folder := tmp_path / "in").mkdir()
    ffmpeg(tmp_path, "-i elsewhere/a.wav whole.ts")
    (folder / "cut.ts").write_bytes((tmp_path / "whole.ts").read_bytes()[1000:])
    with_hit(folder / "own" / "b.wav", 0.5, 1)
    links = {"linked": "../elsewhere", "again": "own", "loop": ".", "up": "..", "broken.wav": "gone.wav"}
    for name, target in links.items():
        (folder / name).symlink_to(target)
    found = [str(file.relative_to(folder)) for file in find_audio(folder)]
    assert found == ["broken.wav", "cut.ts", "linked/a.wav", "own/b.wav"]


@pytest.mark.parametrize("suffix", ["opus", "ogg"])
def test_an_ogg_capture_with_no_end_is_read(tmp_path, caplog, suffix):
    tone, path = (
        0.3 * torch.sin(torch.arange(20 * 16000) / 6) + 0.01 * torch.randn(20 * 16000),
        tmp_path / f"a.{suffix}",
    )
    write_audio(path, tone, 16000)
    path.write_bytes(path.read_bytes().rpartition(b"OggS")[0])
    (audio,), _ = read_audio(path)
    assert 17 * 16000 < len(audio) < len(tone) and snr(audio, tone[: len(audio)]) > 15 and "capture" in caplog.text


@pytest.mark.parametrize(("name", "coding"), [("wav16", "PCM_16"), ("wav24", "PCM_24"), ("flac", "PCM_24")])
@pytest.mark.parametrize("peak", [0.5, 3.0])
def test_sources_in_a_chosen_format_never_clip(cli_warnings, two_voices, tmp_path, name, coding, peak):
    audio = peak * two_voices.audio / two_voices.audio.abs().max()
    write_audio(tmp_path / "a.wav", audio, 16000)
    for chosen in "flac16", name:  # the second run's files replace the first's
        said = cli_warnings(
            "separate", tmp_path / "a.wav", "-o", tmp_path, "model=coherence_untrained", f"format={chosen}"
        )
    result, files = json.loads((tmp_path / "a" / "result.json").read_text()), find_audio(tmp_path / "a")
    assert [file.name for file in files] == [source["file"] for source in result["sources"]]
    assert {soundfile.info(file).subtype for file in files} == {coding}
    assert snr(sum(read_audio(file)[0] for file in files), result["output_gain"] * audio) > 60
    assert (result["output_gain"] < 1) == (peak > 1) == ("turned down" in said)
