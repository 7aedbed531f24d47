import torch

from sepnet.cli import main
from sepnet.evaluation.check_cases import cases
from sepnet.evaluation.self_check import _decibels
from sepnet.kernels.cpu import jeffress
from sepnet.store.registry import model_names


def test_a_nan_on_either_side_is_no_agreement():
    good, bad = torch.ones(2), torch.tensor([1, torch.nan])
    assert _decibels(good, bad) < 0 and _decibels(bad, good) < 0


def test_every_model_has_a_check():
    assert {case.name.partition(",")[0] for case in cases()} >= {f"model={name}" for name in model_names()}


def test_every_check_passes_and_the_report_has_the_versions(cli, tmp_path):
    printed = cli("check", "-o", tmp_path)
    assert "checks passed" in printed and "| torch " in (tmp_path / "check.md").read_text()


def test_a_wrong_kernel_fails_the_check(tmp_path, monkeypatch, capsys):
    right = jeffress.coincide
    monkeypatch.setattr(jeffress, "coincide", lambda left, right_ear, *others: right(right_ear, left, *others))
    assert main(["check", "-o", str(tmp_path), "only=Jeffress"]) == 1
    printed = capsys.readouterr()
    assert printed.out.count("FAILED") == 2 and "2 of 2 checks failed" in printed.err
