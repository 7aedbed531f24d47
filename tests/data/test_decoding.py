"""What ffmpeg decodes whole is read whole, and what has lost its end is refused."""

import io
import mmap
import os
import shutil
import struct
import subprocess
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

from sepnet import SepnetError
from sepnet.cli import main
from sepnet.data.audio import find_audio, headers, is_audio, open_audio, read_audio, write_audio
from sepnet.metrics import snr
from sepnet.runners import segment

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
TONE = 0.3 * torch.sin(2 * torch.pi * 440 * torch.arange(4 * 16000) / 16000)


def encoded(folder, options, piped=False, opening=0.5):
    """Noise of that level for 0.2 s, then a tone. Every result is named .wav, since content alone must decide."""
    sound = torch.cat([opening * (torch.rand(3200) - 0.5), TONE[3200:]])
    write_audio(folder / "in.wav", sound[None], 16000)
    command = ["ffmpeg", "-v", "error", "-y", "-i", folder / "in.wav", *options.split()]
    printed = subprocess.check_output([*command, "-" if piped else folder / "coded.wav"])
    if piped:
        (folder / "coded.wav").write_bytes(printed)
    return folder / "coded.wav"


def seconds_of_tone(path):
    with open_audio(path) as file:
        first, again = (torch.cat(list(file.blocks()), 1) for _ in range(2))
    assert first.shape == again.shape == (len(first), file.length)
    frames = first[0].unfold(0, file.sample_rate // 100, file.sample_rate // 100)
    return int((frames.std(1) > 0.17).sum()) / 100


FORMATS = [
    "-q:a 4 -f mp3",
    "-b:a 64k -ar 44100 -f mp3",
    "-f mp2",
    "-c:a gsm_ms -ar 8000 -f wav",
    "-c:a g722 -f wav",
    "-c:a adpcm_ima_wav -f wav",
    "-c:a libmp3lame -q:a 4 -f wav",
    "-c:a libopus -f webm",
    "-c:a libopus -f ogg",
    "-c:a flac -f ogg",
    "-f flac",
    "-f aiff",
    "-f au",
    "-f w64",
    "-f adts",
    "-ar 48000 -f ac3",
]


@needs_ffmpeg
@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("options", FORMATS)
def test_every_format_is_read_whole(tmp_path, options, piped):
    assert seconds_of_tone(encoded(tmp_path, options, piped)) == pytest.approx(3.8, abs=0.05)


@needs_ffmpeg
def test_an_mp3_whose_quiet_start_overstates_its_length(tmp_path):
    path = encoded(tmp_path, "-q:a 4 -f mp3", piped=True, opening=0)
    assert seconds_of_tone(path) == pytest.approx(3.8, abs=0.05)


@needs_ffmpeg
@pytest.mark.parametrize("options", ["-q:a 4 -f mp3", "-c:a libvorbis -f ogg", "-c:a libopus -f ogg"])
def test_files_joined_end_to_end(tmp_path, options):
    path = encoded(tmp_path, options)
    path.write_bytes(path.read_bytes() + encoded(tmp_path, options).read_bytes())
    assert seconds_of_tone(path) == pytest.approx(7.6, abs=0.1)


@needs_ffmpeg
@pytest.mark.parametrize(
    "container",
    ["flac", "aiff", "caf", "w64", "wav -rf64 always", "webm", "matroska", "ipod", "flv -ar 44100", "avi", "asf"],
)
def test_joined_files_of_which_only_the_first_would_be_read_are_refused(tmp_path, container):
    path = encoded(tmp_path, f"-f {container}")
    assert seconds_of_tone(path) == pytest.approx(3.8, abs=0.1)
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(SepnetError, match="several files"):
        read_audio(path)


@needs_ffmpeg
@pytest.mark.parametrize(("first", "second"), [("ipod", "mov"), ("webm", "matroska"), ("au", "au"), ("wav", "flac")])
def test_so_are_joined_files_of_two_kinds(tmp_path, first, second):
    (tmp_path / "both").write_bytes(b"".join(encoded(tmp_path, f"-f {kind}").read_bytes() for kind in (first, second)))
    with pytest.raises(SepnetError, match="several files"):
        read_audio(tmp_path / "both")


@needs_ffmpeg
def test_an_attached_file_and_reserved_room_are_no_faults(tmp_path):
    encoded(tmp_path, "-f matroska").rename(tmp_path / "inner")
    attaching = f"-attach {tmp_path / 'inner'} -metadata:s:t mimetype=audio/x-matroska -f matroska"
    assert seconds_of_tone(encoded(tmp_path, attaching)) == pytest.approx(3.8, abs=0.05)
    path = encoded(tmp_path, "-f webm", piped=True)
    path.write_bytes(path.read_bytes() + bytes(5000))
    assert seconds_of_tone(path) == pytest.approx(3.8, abs=0.05)


@needs_ffmpeg
@pytest.mark.parametrize("last", [4000, 0])  # bytes that are whole; an unfinished download ends in zeros
def test_a_damaged_webm_is_refused(tmp_path, last):
    path = encoded(tmp_path, "-f webm")
    raw = path.read_bytes()
    path.write_bytes(raw[:-8000] + bytes(8000 - last) + raw[len(raw) - last :])
    with pytest.raises(SepnetError, match="damaged"):
        read_audio(path)


def test_large_wavs_lose_nothing(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", TONE.numpy(), 16000, "PCM_16")
    raw = path.read_bytes()
    path.write_bytes(raw[:40] + struct.pack("<I", 3 * 10**9) + raw[44:])
    with pytest.raises(SepnetError, match="truncated"):
        read_audio(path)
    path.write_bytes(raw[:40] + struct.pack("<I", 2**32 - 1) + raw[44:])
    os.truncate(path, 5 * 2**30)  # which takes no room on the disk
    with path.open("rb") as file, soundfile.SoundFile(path) as sound:
        assert headers.check_claim(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), sound) is headers.Claim.PARTIAL


@needs_ffmpeg
def test_a_flac_that_understates_its_length(tmp_path):
    path = encoded(tmp_path, "-f flac")
    raw = path.read_bytes()
    path.write_bytes(raw[:22] + struct.pack(">I", 16000) + raw[26:])
    assert seconds_of_tone(path) == pytest.approx(3.8, abs=0.05)


def test_a_wav_whose_size_was_not_updated_and_one_with_a_tag(tmp_path):
    soundfile.write(tmp_path / "a.wav", TONE.numpy(), 16000, "PCM_16")
    raw = (tmp_path / "a.wav").read_bytes()
    stale = raw[:4] + struct.pack("<I", 32036) + raw[8:40] + struct.pack("<I", 32000) + raw[44:]
    for content in (
        stale,
        raw + b"LIST" + struct.pack("<I", 2000) + b"x" * 2000,
        raw + bytes(5000),
        raw + b"<note/>" * 400,
    ):
        (tmp_path / "a.wav").write_bytes(content)
        assert read_audio(tmp_path / "a.wav")[0].shape == (1, 64000)
    tagged = raw[:4] + struct.pack("<I", len(raw)) + raw[8:] + b"LIST" + bytes(4)
    for first in raw, tagged, raw[:4] + b"\xff" * 4 + raw[8:40] + b"\xff" * 4 + raw[44:]:
        (tmp_path / "a.wav").write_bytes(first + raw)
        with pytest.raises(SepnetError, match="several files"):
            read_audio(tmp_path / "a.wav")


@needs_ffmpeg
@pytest.mark.parametrize("kept", [0.5, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        "-q:a 4 -f mp3",
        "-c:a g722 -f wav",
        "-c:a libopus -f webm",
        "-f ipod",
        "-movflags +faststart -f ipod",
        "-f au",
        "-f w64",
        "-c:a flac -f ogg",
        "-c:a libvorbis -f ogg",
        "-c:a pcm_s16le -f avi",
    ],
)
def test_truncated_files_are_refused(tmp_path, options, kept):
    path = encoded(tmp_path, options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(SepnetError, match="truncated"):
        read_audio(path)


@needs_ffmpeg
@pytest.mark.parametrize(("options", "piped"), [("-c:a libopus -f webm", False), ("-q:a 4 -f mp3", True)])
def test_without_ffmpeg_the_message_says_to_install_it(tmp_path, monkeypatch, options, piped):
    path = encoded(tmp_path, options, piped)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SepnetError, match="needs ffmpeg; install it"):
        read_audio(path)


def test_an_ogg_with_a_tag_after_it(tmp_path):
    write_audio(tmp_path / "a.ogg", TONE, 16000)
    (tmp_path / "a.ogg").write_bytes((tmp_path / "a.ogg").read_bytes() + b"TAG" + bytes(125))
    assert seconds_of_tone(tmp_path / "a.ogg") == pytest.approx(4, abs=0.05)


def test_a_voicemail_needs_no_ffmpeg(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    soundfile.write(tmp_path / "a.wav", TONE.numpy(), 8000, "GSM610")
    assert seconds_of_tone(tmp_path / "a.wav") == pytest.approx(8, abs=0.05)


def test_standard_input_and_a_named_pipe(cli, tmp_path, monkeypatch):
    write_audio(tmp_path / "a.wav", TONE[:8000], 16000)
    content = (tmp_path / "a.wav").read_bytes()
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=io.BytesIO(content)))
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=(content,), daemon=True).start()
    cli("separate", "-", tmp_path / "pipe", "-o", tmp_path / "out", "model=coherence_untrained")
    for name in "input", "pipe":
        assert snr(sum(read_audio(file)[0] for file in find_audio(tmp_path / "out" / name)), TONE[:8000]) > 60


def test_an_unforeseen_error_does_not_end_a_batch(tmp_path, monkeypatch, capsys):
    for name in "ab":
        write_audio(tmp_path / "in" / f"{name}.wav", TONE[:4000], 16000)
    usual = segment.segment_file
    monkeypatch.setattr(
        segment, "segment_file", lambda model, path, _: 1 / 0 if path.stem == "a" else usual(model, path)
    )
    assert main(["segment", str(tmp_path / "in"), "-o", str(tmp_path), "progress=false"]) == 1
    assert "a.wav: ZeroDivisionError" in capsys.readouterr().err and (tmp_path / "b" / "onsets.txt").exists()


@pytest.mark.parametrize(
    ("suffix", "container"), [("wav", "WAV"), ("FLAC", "FLAC"), ("ogg", "OGG"), ("mp3", "MP3"), ("aiff", "AIFF")]
)
def test_the_suffix_chooses_what_is_written(tmp_path, suffix, container):
    path = str(tmp_path / f"a.{suffix}")
    write_audio(path, TONE.double().numpy(), np.int64(16000))
    assert soundfile.info(path).format == container and is_audio(path) and snr(read_audio(path)[0], TONE) > 20


def test_pcm_is_scaled_and_what_cannot_be_written_is_refused(tmp_path):
    write_audio(tmp_path / "a.wav", np.array([16384, -32768], "int16"), 8000.0)
    assert read_audio(tmp_path / "a.wav")[0].tolist() == [[0.5, -1]]
    for name, audio, rate, message in [
        ("b.flac", 4 * TONE, 16000, "would clip"),
        ("b.m4a", TONE, 16000, "cannot be written"),
        ("b.opus", TONE, 44100, "cannot hold 1 channels at 44100"),
        ("b.wav", TONE.view(-1, 2), 16000, r"must be \(channel, time\)"),
        ("b.wav", TONE / 0, 16000, "NaN"),
    ]:
        with pytest.raises(SepnetError, match=message):
            write_audio(tmp_path / name, audio, rate)
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]
