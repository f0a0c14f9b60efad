"""Steps on an accelerator that has no values, so that any read by the host raises.

It has a process of its own, since a backend cannot be unregistered.
"""

import torch
from layers import make
from reference import OnlyOn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

DEVICE = "fake"
_setup_privateuseone_for_python_backend(DEVICE)
torch.get_device_module(DEVICE).get_rng_state = lambda _: torch.get_rng_state()
torch.get_device_module(DEVICE).get_amp_supported_dtype = lambda: [torch.float16]
torch.autograd.set_multithreading_enabled(False)  # a device's thread can abort the exit

for kind in ("dense", "adaptive", "indexed", "thinned"):
    with FakeTensorMode():
        head = make(kind, device=DEVICE)
        input = torch.empty(40, 4, device=DEVICE, requires_grad=True)
        target = torch.empty(40, dtype=torch.long, device=DEVICE)
        head.proposal._remember("steps", 0, head.proposal.steps)
        for buffer in head.buffers():
            buffer.constant = None  # or torch would move a real copy along
        head(input, target)  # the proposal's tables move now
        with OnlyOn(DEVICE) as watch:
            for training in (True, True, True, False):  # with refreshes
                head.train(training)(input, target).backward()
            head.topk(input, 3)
        assert not watch.strays and head.weight.grad.device.type == DEVICE, watch.strays
        assert {each.device.type for each in head.buffers()} == {DEVICE}
        assert {each.device.type for each in head.proposal.cpu().buffers()} == {"cpu"}

# Lightning validates in inference mode before it trains, so that is when these options move.
with FakeTensorMode():
    head = make(device=DEVICE, class_weight=torch.ones(60)).eval()
    head._excluded = torch.zeros(1, dtype=torch.long)  # the setter would read its values
    input = torch.empty(40, 4, device=DEVICE, requires_grad=True)
    target = torch.empty(40, dtype=torch.long, device=DEVICE)
    with torch.inference_mode():
        head(input, target)
    (head(input, target) + head.logits(input).sum()).backward()
