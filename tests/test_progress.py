import io
from contextlib import redirect_stderr

import pytest
import torch

from torch_mmsb import minimize


class Logger:
    def write(self, text):
        self.text = getattr(self, "text", "") + text

    def flush(self):
        pass


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [Logger, closed, lambda: None])
def test_any_stderr_will_do(stream):
    x = torch.ones(2, requires_grad=True)
    with redirect_stderr(stream()):
        assert minimize(lambda: x.square().sum(), [x]).converged


def test_a_bar_that_is_asked_for_goes_to_a_logger():
    x = torch.ones(2, requires_grad=True)
    with redirect_stderr(Logger()) as logger:
        minimize(lambda: x.square().sum(), [x], progress=True)
    assert "loss=" in logger.text
