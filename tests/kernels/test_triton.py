import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from testbed.launches import can_pretend

pytestmark = pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")


def check(task, **variables):
    script = Path(__file__).with_name("triton_checks.py")
    variables["PYTHONPATH"] = os.pathsep.join(sys.path)
    result = subprocess.run([sys.executable, script, task], env=os.environ | variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2500:]


def test_kernels_equal_the_plain_forms_in_the_interpreter():
    pytest.importorskip("triton", "3.3", reason="the interpreter of 3.2 lacks what they need")
    check("cpu", TRITON_INTERPRET="1")


@pytest.mark.skipif(not can_pretend(), reason="needs fake CUDA tensors")
def test_kernels_fit_the_cards_from_sm_75_to_sm_90():
    check("compile", TRITON_INTERPRET="0")


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_kernels_equal_the_plain_forms_on_a_gpu():
    check("cuda")
