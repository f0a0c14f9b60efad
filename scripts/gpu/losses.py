"""One library's rows of the table: agreement, time and peak memory of three losses.

    python losses.py DEVICE LIBRARY OUT.json

A step is the forward and the backward pass, in half precision. The truth is torch's, in float32.
"""

import contextlib
import functools
import json
import math
import sys
from pathlib import Path

import torch
from contenders import LIBRARIES, PLAIN, Inputs
from timing import DEVICE, ON_CARD, time_and_memory, warm_up

# Rows, width and classes: the heads of Qwen3-0.6B, of Llama 3 8B and of GPT-2
SHAPES = [(8192, 1024, 151_936), (8192, 4096, 128_256), (2048, 768, 50_257)]
if not ON_CARD:
    SHAPES = [(8, 16, 256)]
DTYPE = torch.bfloat16
if ON_CARD and not torch.cuda.is_bf16_supported(including_emulation=False):
    DTYPE = torch.float16
# Of the value's error over its size, and of the gradient's squared error over its squared norm
MOST_ERRORS = 0.02, 0.05


def made_up_inputs(rows, width, classes):
    """A class's logit falls with the log of its id, and has noise that differs by the row. So the
    softmax is about as peaked as a small trained model's, and the same classes are often likely.
    The teacher is near its student."""
    torch.manual_seed(0)
    with DEVICE:
        hidden = torch.randn(rows, width)
        teacher_hidden = hidden + 0.25 * torch.randn(rows, width)
        weight = torch.randn(classes, width).mul_(3 / math.sqrt(width))
        hidden[:, 0] = 1
        teacher_hidden[:, 0] = 1
        weight[:, 0] = -1.3 * torch.arange(1.0, classes + 1).log()
        return Inputs(
            hidden=hidden.to(DTYPE).requires_grad_(),
            weight=torch.nn.Parameter(weight.to(DTYPE)),
            target=((classes + 1) ** torch.rand(rows) - 1).long().clamp(max=classes - 1),
            advantages=torch.rand(rows),
            teacher_hidden=teacher_hidden.to(DTYPE),
            teacher_weight=weight.to(DTYPE),
        )


def step(loss, inputs):
    """The gradient is scaled up, as a scaler would for float16."""
    value = loss(inputs).float()
    scaled = len(inputs.hidden) * value
    return value.detach(), torch.autograd.grad(scaled, (inputs.hidden, inputs.weight))


def true_step(name, inputs):
    """In float32, a sixteenth of the rows at a time."""
    weight = inputs.weight.detach().float().requires_grad_()
    hidden = inputs.hidden.detach().float().requires_grad_()
    teacher_weight = inputs.teacher_weight.float()
    value = 0
    for rows in torch.arange(len(hidden), device=DEVICE).chunk(16):
        part = Inputs(
            hidden=hidden[rows],
            weight=weight,
            target=inputs.target[rows],
            advantages=inputs.advantages[rows],
            teacher_hidden=inputs.teacher_hidden[rows].float(),
            teacher_weight=teacher_weight,
        )
        total = PLAIN[name](part) * len(rows)
        total.backward()
        value += total.detach() / len(hidden)
    return value, (hidden.grad, weight.grad)


def errors(loss, inputs, truth):
    value, grads = step(loss, inputs)
    true_value, true_grads = truth
    relative = [(x - y).norm() / y.norm() for x, y in zip(grads, true_grads, strict=True)]
    return {
        "value_error": float((value / true_value - 1).abs()),
        "gradient_error": float(torch.stack(relative).amax().square()),  # the worse of the two
    }


def measured(contender, inputs, truth):
    """At the fastest of its settings that the card has room for."""
    tried_ms = {}
    for setting, loss in contender.settings.items():
        with contextlib.suppress(torch.OutOfMemoryError):
            tried_ms[setting] = warm_up(functools.partial(step, loss, inputs))
    if not tried_ms:
        return {"skipped": "out of memory"}
    setting = min(tried_ms, key=tried_ms.get)
    loss = contender.settings[setting]
    row = {"setting": setting, "tried_ms": tried_ms} | time_and_memory(lambda: step(loss, inputs))
    row |= errors(loss, inputs, truth(contender.loss))
    found = row["value_error"], row["gradient_error"]
    agrees = all(x <= most for x, most in zip(found, MOST_ERRORS, strict=True))
    return row | {"agrees": agrees}


def rows_at(shape, library):
    inputs = made_up_inputs(*shape)
    truth = functools.lru_cache(1)(lambda name: true_step(name, inputs))
    for contender in LIBRARIES[library](inputs):
        try:
            row = measured(contender, inputs, truth)
        except torch.OutOfMemoryError:
            row = {"skipped": "out of memory"}
        except Exception as error:
            if library == "sampled_softmax":
                raise
            row = {"skipped": f"{type(error).__name__}: {error}".splitlines()[0][:80]}
        yield {"loss": contender.loss, "shape": shape, "name": contender.name, **row}


def main():
    library, out = sys.argv[2], Path(sys.argv[3])
    rows = []
    for shape in SHAPES:
        for row in rows_at(shape, library):
            rows.append(row)
            out.write_text(json.dumps(rows))
    if library == "sampled_softmax" and not all(row.get("agrees", True) for row in rows):
        sys.exit("a value or a gradient disagrees with torch's")


if __name__ == "__main__":
    main()
