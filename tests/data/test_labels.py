import parselmouth
import pytest
from parselmouth.praat import call

from sepnet import SepnetError
from sepnet.data.corpora.labelled import labelled_corpus
from sepnet.data.labels.boundaries import find_labels, read_boundaries
from sepnet.data.labels.columns import LabelSettings

RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "0.25\n0.5\n"),
        ("a.txt", "0,25\n0,5\n"),
        ("a.csv", '"0.25"\n"0.5"\n'),
        ("a.txt", "Praat 6.1\n0.25\n0.5\n"),
        ("a.txt", "0,25\t\n0,5\t\n"),
        ("a.txt", "0.25\t1\n0.25\t2\n0.5\tfill\n"),
        ("a.csv", ",onset\n0,0.25\n1,0.5\n"),
        ("a.csv", "drum,onset\nkick,0.25\nsnare,0.5\n"),
        ("a.csv", "time,strength\n0.25,0.6\n0.5,0.9\n"),
        ("a.csv", "# time,strength\n0.25,0.6\n0.5,0.9\n"),
        ("a.txt", "strength time\n0.6 0.25\n0.9 0.5\n"),
        ("a.csv", "label,offset,onset\na,0.5,0.25\n"),
        ("a.csv", "onset,duration,pitch\n0.25,0.25,60\n"),
        ("a.csv", "Take 2\nStart (ms);End (ms)\n250;500\n"),
        ("a.csv", "onset_sample\n4000\n8000\n"),
        ("a.csv", "time\n0,25\n0,5\n"),
        ("a.csv", '"onset"\t"x"\n"1"\t0.25\t7\n"2"\t0.5\t8\n'),
        ("a.txt", f"{RAVEN}\n1\tWaveform 1\t1\t0.25\t0.5\t80\n1\tSpectrogram 1\t1\t0.25\t0.5\t80\n"),
        ("a.txt", "0.25\t0.25\tone\n\\\t100\t900\n0.5\t0.5\t\n"),
        ("a.txt", "0 0.25\n0.25 0.5\n0.5 1\n"),
        ("a.lab", "0.25\n0.5\n"),
        ("a.txt", "0.250000\t0.500000\t1\n"),
        ("a.txt", "0.250000\t0.250000\t1\n0.500000\t0.500000\t2\n"),
        ("a.csv", "start_ms,duration\n250,250\n"),
        ("a.csv", "time,beat\n0.25,1\n0.5,2\n"),
        ("a.csv", "noteOnset,note_offset\n0.25,0.5\n"),
        ("a.txt", "0.25\t0.5\tone\n0.5\t1.0\ttwo\n"),
        ("a.lab", "0 0.25 pau\n0.25 0.5 a\n0.5 0.9 pau\n"),
        ("a.lab", "0 2500000 pau\n2500000 5000000 a\n5000000 9000000 pau\n"),
        ("a.lab", "#\n0.25 125 pau\n0.5 125 a\n0.9 125 pau\n"),
        ("a.lab", "0.25 0.5 speech\n"),
        ("a.lab", "0.25 0.5 a\n0.25 0.25 b\n"),
        ("a.csv", "start (ms),duration (ms)\n250.0000,250.000\n"),
        ("A.PHN", "0 4000 h#\n4000 8000 aa\n8000 15000 h#\n"),
    ],
)
def test_label_formats(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert read_boundaries(tmp_path / name, 16000, 1.0) == [0.25, 0.5]


def test_an_interval_with_no_end_is_refused(tmp_path):
    (tmp_path / "a.txt").write_text("0.1\t0.2\ta\n0.3\t\tb\n0.5\t0.6\tc\n")
    with pytest.raises(SepnetError, match=r"starts at 0\.3 has no end"):
        read_boundaries(tmp_path / "a.txt", 16000, 1.0)


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("n,where\n1,0.25\n2,0.5\n", {"start": "where"}),
        ("bar,beat,position\n1,1,0.25\n1,2,0.5\n", {"start": "position"}),
        ("confidence\n0.25\n0.5\n", {"start": 1}),
        ("# frames\n0.25\n0.5\n", {"start": 1}),
        ("0.25,36,kick\n0.5,38,snare\n", {"start": 1}),
        ("1,0.25\n2,0.5\n", {"start": 2}),
        ("0.25,0.6\n0.5,0.9\n", {"start": 1}),
        ("1\t0.25\t0.5\n", {"start": 2, "end": 3}),
        ("kick,250\nsnare,500\n", {"start": 2, "unit": "ms"}),
        ("time,onset\n0.25,1\n0.5,1\n", {"start": "time"}),
        ("frame\n4000\n8000\n", {"start": 1, "unit": "samples"}),
    ],
)
def test_a_column_that_nothing_marks_is_refused_until_it_is_named(tmp_path, content, settings):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(SepnetError, match=r"labels\.start=COLUMN"):
        read_boundaries(tmp_path / "a.csv", 16000, 3.0)
    assert read_boundaries(tmp_path / "a.csv", 16000, 3.0, LabelSettings(**settings)) == [0.25, 0.5]


@pytest.mark.parametrize("form", ["TEXT", "SHORT_TEXT"])
@pytest.mark.parametrize("word", ["a", 'ʃ "1" ! 2\nxmin = 3'])  # Praat writes the second as UTF-16
def test_textgrids_as_praat_writes_them(tmp_path, form, word):
    grid, path = call("Create TextGrid", 0, 1, "phones hits", "hits"), tmp_path / "a.TextGrid"
    for time in 0.25, 0.5:
        call(grid, "Insert boundary", 1, time)
    call(grid, "Set interval text", 1, 2, word)
    for time in 0, 0.75:
        call(grid, "Insert point", 2, time, word)
    grid.save(str(path), getattr(parselmouth.Data.FileFormat, form))
    (tmp_path / "a.txt").write_text("the sentence")
    assert find_labels(tmp_path / "a.wav") == path
    assert read_boundaries(path, 16000, 1.0, LabelSettings(tier="phones")) == [0.25, 0.5]
    assert read_boundaries(path, 16000, 1.0, LabelSettings(tier=2)) == [0, 0.75]
    with pytest.raises(SepnetError, match=r"'phones', 'hits'; choose one with labels\.tier"):
        read_boundaries(path, 16000, 1.0)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 4 * 2])
    with pytest.raises(SepnetError, match="not a whole TextGrid"):
        read_boundaries(path, 16000, 1.0, LabelSettings(tier=1))


def test_a_label_that_looks_like_a_number_loses_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text("kick,0.25\n808,0.5\n")
    assert read_boundaries(tmp_path / "a.csv", 16000, 1.0, LabelSettings(start=2)) == [0.25, 0.5]


def test_a_file_of_times_comes_before_a_textgrid_unless_a_tier_is_named(tmp_path):
    for name in "a.txt", "a.TextGrid":
        (tmp_path / name).write_text("0.5\n")
    assert [find_labels(tmp_path / "a.wav", LabelSettings(tier=tier)).name for tier in (None, 1)] == [
        "a.txt",
        "a.TextGrid",
    ]


@pytest.mark.parametrize(
    "content", ["time,name\n,kick\n0.5,snare\n", "name,onset\nkick,\nsnare,0.5\n", "onset\tend\n\t0.3\n0.5\t0.6\n"]
)
def test_an_empty_cell_in_the_first_row_is_blamed_on_that_row(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(SepnetError, match=r"the row .* has no finite number for its start"):
        read_boundaries(tmp_path / "a.csv", 16000, 1.0)


@pytest.mark.parametrize(
    ("content", "start", "blamed"),
    [
        (",kick\n1.0,snare\n2.0,kick", None, "the row ',kick'"),
        ("\tkick\n1.0\tsnare", None, "the row '\tkick'"),
        ("kick,NA\nsnare,1.5", 2, "the row 'kick,NA'"),
        ("kick,\nsnare,1.5", 2, "the row 'kick,'"),
        ("0:01.5", None, "the row '0:01.5'"),
        ("time,label\n0:01.5,a\n0:02.5,b", None, "the row '0:01.5,a'"),
        ("time,label\n,a", None, "the row ',a'"),
        ("time\nNA", None, "the row 'NA'"),
        ('time (ms)\n500\n"1,500"', None, "thousands"),
        ("sample\n16,000\n32,000", None, "thousands"),
        ("start (samples);label\n22.050;a\n44.100;b", None, "thousands"),
        ("Author of the danger trail.", None, "no column"),
        ("[0.5, 1.0, 1.5]", None, "no column"),
        ("kick,0.5", None, "no column"),
        ("0.5 1.0 1.5", None, "several columns"),
    ],
)
def test_no_row_is_lost_or_misread(tmp_path, content, start, blamed):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(SepnetError, match=blamed):
        read_boundaries(tmp_path / "a.csv", 16000, 5, LabelSettings(start))


@pytest.mark.parametrize(("header", "start"), [("label,time\n", None), ("", 2)])
def test_a_label_may_begin_with_a_number_sign(tmp_path, header, start):
    (tmp_path / "a.csv").write_text(f"{header}#1,0.5\n# left out,1.0\n#2,1.5\n")
    assert read_boundaries(tmp_path / "a.csv", 16000, 5, LabelSettings(start)) == [0.5, 1.5]


def test_milliseconds_with_no_header(tmp_path):
    path, settings = tmp_path / "a.txt", LabelSettings(unit="ms")
    path.write_text("500 hi hat\n1000 snare\n")
    assert read_boundaries(path, 16000, 5, settings) == [0.5, 1.0]
    path.write_text("500\n1,250\n2,000\n")
    with pytest.raises(SepnetError, match="thousands"):
        read_boundaries(path, 16000, 5, settings)


def test_a_transcript_or_an_empty_file_gives_way_to_a_table(tmp_path):
    (tmp_path / "a.txt").write_text("On May 5, 1990, he left.")
    (tmp_path / "a.csv").write_text("drum,onset\nkick,0.5\n")
    assert find_labels(tmp_path / "a.wav").name == "a.csv"
    (tmp_path / "a.csv").write_text("drum,onset\nkick,0.5\nsnare,\n")  # whose gap must get the error
    assert find_labels(tmp_path / "a.wav").name == "a.csv"
    (tmp_path / "a.txt").write_text("# notes")
    assert find_labels(tmp_path / "a.wav").name == "a.csv"


def test_training_leaves_out_every_spelling_of_the_test_set(tmp_path):
    for folder in "TRAIN", "TEST", "test-clean":
        (tmp_path / folder).mkdir()
        for name in "A.WAV", "A.PHN":
            (tmp_path / folder / name).touch()
    assert list(labelled_corpus(tmp_path, None, LabelSettings())) == ["TRAIN"]
    assert list(labelled_corpus(tmp_path, ["TEST"], LabelSettings())) == ["TEST"]


def test_recordings_with_no_labels_are_named(tmp_path, caplog):
    for name in "a.wav", "a.txt", "b.wav", "b_labels.txt":
        (tmp_path / name).touch()
    assert labelled_corpus(tmp_path, None, LabelSettings()) == {".": [tmp_path / "a.wav"]}
    assert "1 of 2 recordings are left out" in caplog.text and "b.wav" in caplog.text
