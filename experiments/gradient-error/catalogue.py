"""Whether Indexed's cells stay useful at millions of classes, on made-up tables. See README.md."""

import torch

import sampled_softmax as lib
from sampled_softmax.diagnostics import gradient_error

WIDTH, ROWS, STEPS = 64, 256, 2000
SCALES = torch.arange(1.0, WIDTH + 1) ** -0.5  # a few directions matter most, as in trained tables
METHODS = {
    "default, 128": (128, None),
    "default, 4,096": (4096, None),
    **{f"indexed, 128, {cells:,} cells": (128, cells) for cells in (512, 32768)},
}


def errors(size):
    torch.manual_seed(0)
    table = torch.nn.Linear(WIDTH, size, bias=False)
    table.weight.data = torch.randn(size, WIDTH) * SCALES * 3 / SCALES.norm()  # logits of sd 3
    hidden = torch.randn(ROWS, WIDTH)
    with torch.no_grad():
        target = torch.cat([table(rows).softmax(1).multinomial(1) for rows in hidden.split(16)])
    for name, (m, cells) in METHODS.items():
        proposal = lib.Indexed(size, WIDTH, cells) if cells else None
        head = lib.SampledSoftmax.from_linear(table, m, proposal=proposal, estimator="css")
        with torch.no_grad():
            for _ in range(STEPS):
                head(torch.randn(ROWS, WIDTH), torch.randint(size, (ROWS,)))
        report = gradient_error(head, hidden, target[:, 0], draws=8)
        print(size, name, f"{report.hidden.mse.value:.4f} {report.log_z_mse.value:.3f}", flush=True)
        yield name, {"hidden": report.hidden.mse.value, "log_z": report.log_z_mse.value}


def measure():
    return {"mse": {size: dict(errors(size)) for size in (100_000, 4_000_000)}}
