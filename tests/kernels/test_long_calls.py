"""What may happen while the kernel works. Each test has a process, which a failure could crash."""

import signal
import subprocess
import sys

import pytest

from sampled_softmax import kernel

pytestmark = pytest.mark.cpu


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_another_thread_may_replace_the_table():
    """The table is so large that its pages go back to the system as soon as it is freed."""
    run("""if True:
        from concurrent.futures import ThreadPoolExecutor, wait
        import torch
        from sampled_softmax import SampledSoftmax

        torch.manual_seed(0), torch.set_num_threads(1)
        head = SampledSoftmax(64, 140_000).eval().requires_grad_(False)
        input, target = torch.randn(256, 64), torch.arange(256)

        def replace():
            head.weight.data = head.weight.data.clone()

        for call, change in (
            (lambda: head.topk(input, 3).indices, replace),
            (lambda: head.rank(input, target), replace),
            (lambda: head(input, target), replace),
            (lambda: head.topk(input, 3).indices, lambda: head.resize(140_000)),
        ):
            alone = call()
            with ThreadPoolExecutor(1) as pool:
                result = pool.submit(call)
                while not wait([result], 0.005).done:
                    change()
            torch.testing.assert_close(result.result(), alone)
    """)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
@pytest.mark.skipif(kernel() == "torch", reason="Python runs between torch's operators")
def test_ctrl_c_stops_a_call_that_is_under_way():
    """Signals that arrive during one call into C run their handler once, after it. So a handler
    that finds the same instruction three times running has been let in by the kernel."""
    run("""if True:
        import signal
        import torch
        from sampled_softmax import SampledSoftmax

        torch.manual_seed(0)
        head = SampledSoftmax(16, 400_000).eval()
        input, target = torch.randn(40_000, 16), torch.arange(40_000)
        before, places = head.topk(input[:2], 3), []

        def press_ctrl_c(_, frame):
            places.append((frame, frame.f_lasti))
            if places[-3:] == places[-1:] * 3:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
                raise KeyboardInterrupt

        signal.signal(signal.SIGVTALRM, press_ctrl_c)
        for threads in (1, 2):
            torch.set_num_threads(threads)
            for call, argument in ((head.topk, 3), (head.rank, target), (head, target)):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.01, 0.01)
                try:
                    call(input, argument)
                except KeyboardInterrupt:
                    torch.testing.assert_close(head.topk(input[:2], 3), before)
                else:
                    raise AssertionError(f"{call} ran to its end on {threads} threads")
    """)
