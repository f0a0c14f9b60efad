"""The error of patch's thinned gradient, over all parameters of pretrained distilgpt2."""

import argparse
import functools
import statistics
import sys
from pathlib import Path

import torch
import transformers

import sampled_softmax as lib
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES

HERE = Path(__file__).resolve().parent
sys.path[:0] = str(HERE.parent), str(HERE.parent / "pretrained")
import losses  # noqa: E402
import tuning  # noqa: E402
from study import Results, row  # noqa: E402

TASK = tuning.TASKS["distilgpt2"]
TRIED = 32, 64, 128, 256
BATCHES, DRAWS = 3, 2
MEMORISED = 0.02  # the loss at which a batch counts as that


def pretrained(name=TASK.hub_name):
    """In train(), but without dropout, so that only the thinning is random."""
    dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    auto = transformers.AutoModelForCausalLM
    return auto.from_pretrained(name, dtype=torch.float32, use_cache=False, **dropout).train()


@functools.cache
def passages(split):
    """Rows of 256 consecutive tokens."""
    text = " ".join(tuning.addresses_of(split)["text"])
    ids = torch.tensor(tuning.tokenizer_of(TASK)(text, verbose=False)["input_ids"])
    rows = ids[: len(ids) // 256 * 256].view(-1, 256)
    return rows[torch.randperm(len(rows), generator=tuning.seeded(0))]


def unrelated(model, pair):
    return (pair[:, :128],)


def shared_start(model, pair):
    rows = pair[:, : losses.SHARED + losses.DIFFERENT].clone()
    rows[1, : losses.SHARED] = rows[0, : losses.SHARED]
    return (rows,)


def one_early_token(model, pair):
    rows = pair[0, :128].repeat(2, 1)
    rows[1, losses.EARLY] = pair[1, losses.EARLY]
    return (rows,)


def equal(model, pair):
    return (pair[0, :128].repeat(2, 1),)


def memorised(model, pair):
    rows, optimizer = pair[:, :64], torch.optim.AdamW(model.parameters(), 3e-4, fused=True)
    while (loss := losses.likelihood(model, rows)) > MEMORISED:
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return (rows,)


@torch.no_grad()
def answers(model, pair):
    """Four of the model's own, and their log-probabilities under gpt2."""
    prompts, options = pair[0, : losses.PROMPT].repeat(4, 1), {"do_sample": True, "top_k": 0}
    rows = model.generate(
        prompts, min_new_tokens=32, max_new_tokens=32, use_cache=True, pad_token_id=0, **options
    )
    return rows, losses.token_log_probs(pretrained("openai-community/gpt2"), rows)


# Each has its loss, what makes that loss's arguments, and the largest error that it may have.
CASES = {
    "Likelihood": (losses.likelihood, unrelated, 0.005),
    "With label smoothing": (losses.label_smoothing, unrelated, 0.005),
    "On memorised text": (losses.likelihood, memorised, 0.005),
    "DPO, unrelated texts, one call": (losses.dpo_in_one_call, unrelated, 0.01),
    "DPO, unrelated texts, two calls": (losses.dpo_in_two_calls, unrelated, 0.01),
    "DPO, 200 shared tokens, one call": (losses.dpo_in_one_call, shared_start, 0.01),
    "DPO, 200 shared tokens, two calls": (losses.dpo_in_two_calls, shared_start, 0.01),
    "DPO, one early token differs": (losses.dpo_in_one_call, one_early_token, 0.05),
    "GRPO with a KL term": (losses.grpo, answers, 0.05),
    "Entropy bonus": (losses.entropy_bonus, unrelated, 0.05),
    "Unlikelihood": (losses.unlikelihood, unrelated, 0.05),
    "Unlikelihood, logsumexp first": (losses.unlikelihood_logsumexp_first, unrelated, 0.05),
    "Equal rows, one call": (losses.dpo_in_one_call, equal, None),
    "Equal rows, two calls": (losses.dpo_in_two_calls, equal, None),
}


def gradient(model, loss):
    return torch.cat([x.flatten() for x in torch.autograd.grad(loss, [*model.parameters()])])


def squared_norm(vector):
    return float(sum(part.double().square().sum() for part in vector.split(1 << 20)))


def measure(case, split, sizes):
    """For each k, each draw's squared error over the true gradient's squared norm. Equal rows have
    no gradient, so theirs is over that of the first row's term alone."""
    loss, prepare, _ = CASES[case]
    errors = {k: [] for k in sizes}
    for batch, pair in enumerate(passages(split).split(2)[:BATCHES]):
        torch.manual_seed(batch)
        model = pretrained()
        arguments = prepare(model, pair)
        true = gradient(model, loss(model, *arguments))
        scale = squared_norm(true)
        if prepare is equal:
            alone = losses.dpo(losses.token_log_probs(model, arguments[0][:1]).sum(), 0)
            scale = squared_norm(gradient(model, alone))
        for k in sizes:
            lib.patch(model, gradient_samples=k)
            for _ in range(DRAWS):
                ours = gradient(model, loss(model, *arguments))
                errors[k].append(squared_norm(ours - true) / scale)
    print(case, split, {k: statistics.fmean(each) for k, each in errors.items()}, flush=True)
    return {"errors": errors}


def choosing(results, case):
    return results.kept(f"valid/{case}", lambda: measure(case, "valid", TRIED))["errors"]


def default(results, case, backend):
    name = f"test/{backend}/k{EXACT_GRADIENT_SAMPLES}/{case}"
    run = results.kept(name, lambda: measure(case, "test", [EXACT_GRADIENT_SAMPLES]))
    return run["errors"][str(EXACT_GRADIENT_SAMPLES)]


def report(results):
    for case, (*_, limit) in CASES.items():
        cells = []
        for backend in ("compiled", "torch"):
            errors = default(results, case, backend)
            cells.append(f"{statistics.fmean(errors):.2g} ({max(errors):.2g})")
        row(case, limit or "rounding", *cells)
    print()
    for case in CASES:
        row(case, *(f"{statistics.fmean(x):.2g}" for x in choosing(results, case).values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["choose", "measure", "report"])
    parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
    args = parser.parse_args()
    results = Results(args.results, read_only=args.phase == "report")
    if args.phase == "report":
        report(results)
        return
    for case in CASES:
        if args.phase == "choose":
            choosing(results, case)
        else:
            default(results, case, "torch" if lib.kernel() == "torch" else "compiled")


if __name__ == "__main__":
    main()
