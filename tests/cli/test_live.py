"""`separate --live`, through real pipes."""

import io
import os
import shutil
import struct
import subprocess
import sys
import threading

import numpy as np
import pytest
import soundfile
import torch

import sepnet
from sepnet.cli import main
from sepnet.data.audio.pipes import Layout, PipeReader, PipeWriter

COMMAND = [sys.executable, "-m", "sepnet", "separate", "-", "--live"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def wav(sound, rate=16000, coding="PCM_16", container="WAV"):
    file = io.BytesIO()
    soundfile.write(file, sound.T.numpy(), rate, coding, format=container)
    return file.getvalue()


class Dribble(io.BytesIO):
    def read(self, size):
        return super().read(min(size, 7))


def read(content, raw=None):
    return torch.cat(list(PipeReader(Dribble(content), "pipe", raw).blocks()), 1)


def with_size(content, size):
    start = content.index(b"data") + 4
    return content[:start] + struct.pack("<I", size) + content[start + 4 :]


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("coding", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "ULAW"])
def test_a_pipe_gives_what_libsndfile_reads_from_the_file(container, coding):
    content = wav(torch.rand(3, 100) - 0.5, 44100, coding, container)
    assert np.array_equal(read(content).T, soundfile.read(io.BytesIO(content), dtype="float32")[0])


def test_the_length_in_a_header_neither_cuts_sound_nor_makes_it(caplog):
    content = wav(torch.rand(1, 100) - 0.5)
    for size in 0, 0x7FFFFFFF, 0xFFFFFFFF:
        assert torch.equal(read(with_size(content, size)), read(content)) and not caplog.text
    assert torch.equal(read(with_size(content, 50)), read(content)) and "runs past" in caplog.text
    assert read(content[:-20]).shape == (1, 90) and "cut short" in caplog.text


@pytest.mark.parametrize("container", ["WAV", "RF64"])
@pytest.mark.parametrize("samples", [0, 101])
@pytest.mark.parametrize("after", [b"LIST\4\0\0\0INFO", b"_PMX\4\0\0\0<x/>", b"TAG" + b"title" * 25, b"APETAGEX" * 4])
def test_metadata_after_the_sound_is_not_played(container, samples, after, caplog):
    reader = PipeReader(Dribble(wav(torch.zeros(1, samples), 8000, "PCM_24", container) + after), "pipe")
    assert sum(block.shape[1] for block in reader.blocks()) == samples and not caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no sound"),
        (b"fLaC" + bytes(100), "raw.rate"),
        (wav(torch.zeros(1, 9))[:30], "within its header"),
        (wav(torch.zeros(1, 10)) * 2, "end to end"),
        (with_size(wav(torch.zeros(1, 10)), 0xFFFFFFFF) + wav(torch.zeros(2, 10)), "end to end"),
        ((wav(torch.zeros(1, 10)) + b"LIST\4\0\0\0INFO") * 2, "end to end"),
        (wav(torch.zeros(1, 8), coding="PCM_24").replace(b"\3\0\x18\0", b"\4\0\x18\0"), "padded"),
        (wav(torch.zeros(1, 2000), coding="IMA_ADPCM"), "ffmpeg"),
    ],
    ids=range(8),
)
def test_bad_input_is_named(content, message):
    with pytest.raises(sepnet.SepnetError, match=message):
        read(content)


def test_a_pipe_that_does_not_wait_is_waited_for():
    out, into = os.pipe()
    os.set_blocking(out, False)
    threading.Timer(0.1, lambda: (os.write(into, wav(torch.zeros(1, 10))), os.close(into))).start()
    with open(out, "rb", 0) as pipe:
        assert sum(block.shape[1] for block in PipeReader(pipe, "pipe").blocks()) == 10


def test_a_backlog_is_dropped_in_whole_frames():
    out, into = os.pipe()
    with open(out, "rb", 0) as pipe:
        os.write(into, bytes(4001))
        reader = PipeReader(pipe, "pipe", Layout(8000, 2, "PCM_16"))
        reader.skip_backlog()
        os.write(into, bytes(3) + struct.pack("<2h", 16384, -16384))
        os.close(into)
        assert torch.cat(list(reader.blocks()), 1).tolist() == [[0, 0.5], [0, -0.5]]


def test_a_file_gets_its_true_length_and_clipping_is_told(tmp_path, caplog):
    with (tmp_path / "out.wav").open("wb") as file:
        writer = PipeWriter(file, Layout(8000, 1, "PCM_16"), has_header=True)
        writer.write(torch.tensor([[0.5, 1.5, -2.0]]))
        writer.close()
    assert (tmp_path / "out.wav").read_bytes()[-10:] == struct.pack("<I3h", 6, 16384, 32767, -32768)
    assert "clips" in caplog.text


def test_the_sources_come_while_the_pipe_is_open_and_are_those_of_python(two_voices, tmp_path):
    samples = two_voices.audio[0].numpy().astype("<f4").tobytes()
    arguments = "raw.rate=16000", "raw.coding=f32le", "format=raw"
    with subprocess.Popen([*COMMAND, *arguments], cwd=tmp_path, **PIPES) as process:
        process.stdin.write(samples[:32000])  # half a second
        process.stdin.flush()
        early = process.stdout.read(8 * 4800)  # the first 0.3 s; this hangs if the command waits for the end
        process.stdin.write(samples[32000:48000])
        process.stdin.close()
        found = np.frombuffer(early + process.stdout.read(), "<f4").reshape(-1, 2).T
        assert b"2 sources in 2 channels, 192 ms late" in process.stderr.read()
    stream = sepnet.stream(sepnet.create("coherence"), 16000)
    expected = torch.cat([stream.feed(two_voices.audio[:, :12000]), stream.flush()], -1)
    np.testing.assert_allclose(found, expected[:, 0], atol=1e-6)
    assert process.returncode == 0 and not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_it_sits_between_two_ffmpegs(two_voices, tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(two_voices.audio.repeat(2, 1), 48000))
    line = f"ffmpeg -v error -i in.wav -f wav - | {' '.join(COMMAND)} | ffmpeg -v error -i - -c:a pcm_f32le out.wav"
    subprocess.run(["bash", "-o", "pipefail", "-c", line], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    (sources, rate), (mixture, _) = (soundfile.read(tmp_path / name) for name in ("out.wav", "in.wav"))
    assert rate == 48000
    np.testing.assert_allclose(sources[:, :2] + sources[:, 2:], mixture, atol=1e-5)


def test_it_ends_quietly_when_the_player_does(two_voices, tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(two_voices.audio))
    with (tmp_path / "in.wav").open("rb") as file:
        process = subprocess.Popen([*COMMAND, "progress=false"], cwd=tmp_path, **PIPES | {"stdin": file})
    with process:
        assert process.stdout.read(4) == b"RIFF"
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["a", "b"], "one input"), (["-", "format=flac"], "format"), (["-", "--anchor", "x"], "anchor")],
)
def test_settings_that_cannot_be_live_are_refused(arguments, message, capsys, tmp_path):
    assert main(["separate", *arguments, "--live", "-o", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("setting", ["latency=0.1", "context=3", "skip_backlog=true", "raw.rate=8000"])
def test_live_settings_are_refused_for_files(setting, capsys, tmp_path):
    assert main(["separate", "a.wav", setting, "-o", str(tmp_path)]) == 1
    assert "--live alone" in capsys.readouterr().err


@pytest.mark.parametrize("closed", ["stdin", "stdout"])
def test_a_closed_pipe_is_named(closed, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, closed, None)
    assert main(["separate", "-", "--live", "-o", str(tmp_path)]) == 1
    assert "the standard" in capsys.readouterr().err


def test_no_step_waits_for_an_import(two_voices, tmp_path):
    torch.save(two_voices.audio.repeat_interleave(3, 1), tmp_path / "sound.pt")
    program = """
import sys, torch, sepnet
sound, stream = torch.load("sound.pt"), sepnet.stream(sepnet.create("coherence"), 48000)
stream.feed(sound[:, :0])
loaded = set(sys.modules)
stream.feed(sound)
assert loaded == set(sys.modules), set(sys.modules) - loaded
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
