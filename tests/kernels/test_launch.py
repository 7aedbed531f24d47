import threading

import pytest
import torch

from sepnet.kernels.cpu import launch


@pytest.fixture(params=["PyTorch's", "Python's"])
def three_threads(request, monkeypatch):
    if request.param == "Python's":
        monkeypatch.setattr(launch, "_openmp", lambda: None)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def test_each_job_runs_once_and_side_by_side(three_threads):
    visits, meeting = torch.zeros(10), threading.Barrier(3, timeout=30)

    def visit(first, last, counts):
        meeting.wait()
        counts[first:last] += 1

    launch.launch(visit, 10, visits)
    assert visits.tolist() == [1] * 10


def test_an_error_in_any_thread_reaches_the_caller(three_threads):
    with pytest.raises(ZeroDivisionError):
        launch.launch(lambda first, last: 1 / (10 - last), 10)
