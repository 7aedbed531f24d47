import shutil
import struct
import subprocess

import pytest
import soundfile
import torch

from sepnet import SepnetError
from sepnet.data.audio import read_audio
from sepnet.data.audio.resampling import resample, resample_blocks
from sepnet.data.labels.tables import read_numbers
from sepnet.data.scenes.synthetic import voice
from sepnet.metrics import snr

SOUND = (voice(1.0, 150) * 32768).round() / 32768
LOSSLESS = [
    "WAV PCM_16",
    "WAV PCM_24",
    "WAV PCM_32",
    "WAV FLOAT",
    "WAVEX PCM_16",
    "RF64 PCM_16",
    "FLAC PCM_16",
    "AIFF PCM_16",
    "NIST PCM_16",
]


def saved(folder, kind):
    container, subtype = kind.split()
    samples = SOUND.numpy() if subtype == "FLOAT" else (SOUND * 32768).short().numpy()
    soundfile.write(folder / "sound.WAV", samples, 16000, subtype, format=container)
    return folder / "sound.WAV"


@pytest.mark.parametrize("kind", LOSSLESS)
def test_lossless_containers_give_the_same_samples_and_notice_truncation(tmp_path, kind):
    path = saved(tmp_path, kind)
    assert torch.equal(read_audio(path)[0][0], SOUND)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(SepnetError, match="truncated"):
        read_audio(path)


@pytest.mark.parametrize("kind", ["WAV PCM_U8", "WAV ULAW", "OGG VORBIS", "OGG OPUS", "MP3 MPEG_LAYER_III"])
def test_lossy_formats(tmp_path, kind):
    assert snr(read_audio(saved(tmp_path, kind))[0][0], SOUND) > 10


@pytest.mark.parametrize("size", [0, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_streamed_header(tmp_path, size):
    raw = saved(tmp_path, "WAV PCM_16").read_bytes()
    (tmp_path / "piped.wav").write_bytes(
        raw[:4] + struct.pack("<I", size) + raw[8:40] + struct.pack("<I", size) + raw[44:]
    )
    assert torch.equal(read_audio(tmp_path / "piped.wav")[0][0], SOUND)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_m4a_through_ffmpeg(tmp_path):
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", saved(tmp_path, "WAV PCM_16"), "-c:a", "alac", tmp_path / "a.m4a"], check=True
    )
    assert torch.equal(read_audio(tmp_path / "a.m4a")[0][0], SOUND)


def test_m4a_without_ffmpeg(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    (tmp_path / "a.m4a").write_bytes(b"\0\0\0 ftypM4A ")
    with pytest.raises(SepnetError, match="needs ffmpeg"):
        read_audio(tmp_path / "a.m4a")


@pytest.mark.parametrize("rate", [8000, 44101])
def test_resampling_whole_and_in_blocks(rate):
    def tone(rate):
        return torch.sin(2 * torch.pi * 440 * torch.arange(25 * rate).double() / rate).float()

    assert snr(resample(tone(rate), rate, 16000), tone(16000)) > 50
    assert snr(torch.cat(list(resample_blocks(tone(rate).split(70001), rate, 16000))), tone(16000)) > 50


@pytest.mark.parametrize(
    "content",
    [
        b"0,1.5\n0.25,2\n",
        b"\xef\xbb\xbftime,lips\r\n0,1.5\r\n\r\n0.25,2\r\n,\r\n",
        "Lip data\ntime\tlips\n0\t1,5\n0,25\t2\n".encode("utf-16"),
        "Öffnung;\n0;1,5\n0,25;2\n".encode("cp1252"),
        b'"0","1,5"\n"0,25","2"\n',
        b"0 1,5\r0,25 2\r",
        b",time,lips\n0,0,1.5\n1,0.25,2\n",
        b"lips;Time (s)\n1,5;0\n2;0,25\n",
        b"Lip opening, time in seconds\n0,1.5\n0.25,2\n",
        b"#check!\n; 100 Hz\nposition,onset strength\n0,1.5\n0.25,2\n",
        b"fps,25\n,0,1.5\n,0.25,2\n",
        b"0,1.5,a;b\n0.25,2,c\td\n",
        "0,\uff11\uff0e\uff15\n0.25,2\n".encode(),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    assert read_numbers(tmp_path / "table.csv") == [[0, 1.5], [0.25, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,5\n", "decimal comma"),
        ("1\nnan\n", "no finite number"),
        ("lips\nn/a\n1.5\n", "'n/a' starts with no finite number"),
        ("1.5\n#DIV/0!\n2\n", "no finite number"),
        ("\t0.5\tone\n0.5\t1\ttwo\n", "no finite number"),
        ("time,lips\nabout 0.0,1.5\n0.25,2\n", "a title or a damaged row"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, content, message):
    (tmp_path / "table.csv").write_text(content)
    with pytest.raises(SepnetError, match=message):
        read_numbers(tmp_path / "table.csv")
