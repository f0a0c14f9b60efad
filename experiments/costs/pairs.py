"""Calls that could cost far more than their job, each beside a call that does no more than it.

A case is a function that takes whether ours is wanted, and returns a step.
"""

import torch
import torch.nn.functional as F
import transformers
from torch import nn

import sampled_softmax as lib
from sampled_softmax import functional

ITEMS, WORDS = 500_000, 50_257


def backward(loss, *modules):
    def step():
        for module in modules:
            module.zero_grad()
        loss().backward()

    return step


def rows(count, width):
    return torch.randn(count, width, requires_grad=True)


def short_list(**options):
    def case(ours):
        head, hidden = lib.SampledSoftmax(64, ITEMS), torch.randn(1024, 64)
        ids = torch.randperm(ITEMS)[:1000]
        if ours:
            return lambda: head.topk(hidden, 10, among=ids, **options)
        return torch.no_grad()(lambda: F.linear(hidden, head.weight[ids], head.bias[ids]).topk(10))

    return case


def padded_targets(most):
    """Rows have 5 targets, but one has the most."""

    def case(ours):
        head, hidden = lib.SampledSoftmax(64, 30_000, sparse=True), rows(1024, 64)
        target = torch.randint(30_000, (1024, most))
        target[1:, 5:] = -100
        if ours:
            return backward(lambda: head(hidden, target), head)
        numbers, places = (target >= 0).nonzero(as_tuple=True)
        return backward(lambda: head(hidden[numbers], target[numbers, places]), head)

    return case


def recipe(ours):
    hidden, target = rows(1024, 64), torch.randint(ITEMS, (1024,))
    head, proposal = lib.SampledSoftmax(64, ITEMS, sparse=True), lib.LearnedUnigram(ITEMS)
    items = nn.Embedding(ITEMS, 64, sparse=True)
    optimizer = lib.optim.RowAdam((items if ours else head).parameters())

    def step():
        optimizer.zero_grad()
        if ours:
            loss = functional.sampled_cross_entropy(
                hidden, items.weight, target, proposal, sparse=True
            )
        else:
            loss = head(hidden, target)
        loss.backward()
        optimizer.step()

    return step


def without_gradients(width):
    def case(ours):
        head = lib.patch(nn.Linear(width, WORDS, bias=False))
        hidden, target = torch.randn(2048, width), torch.randint(WORDS, (2048,))
        if ours:
            return torch.no_grad()(lambda: F.cross_entropy(head(hidden), target))
        return torch.no_grad()(lambda: functional.log_probs(hidden, head.weight, target))

    return case


def read(use):
    """Of a patched layer's logits, beside the unpatched layer's."""

    def case(ours):
        head, hidden = nn.Linear(768, WORDS, bias=False), rows(2048, 768)
        ids, temperatures = torch.randint(WORDS, (2048, 128)), 1 + torch.rand(2048, 1)
        if ours:
            lib.patch(head)
        return backward(lambda: use(head(hidden), ids, temperatures).sum(), head)

    return case


def smoothing_and_exclude(ours):
    head = lib.SampledSoftmax(256, 100_000, sparse=True, label_smoothing=0.1)
    hidden, target = rows(1024, 256), torch.randint(100_000, (1024,))
    seen = torch.randint(100_000, (1024, 200)) if ours else None
    return backward(lambda: head(hidden, target, exclude=seen), head)


def shared_exclude(ours):
    ids = torch.randperm(ITEMS)[:50_000]
    head = lib.SampledSoftmax(64, ITEMS, sparse=True, excluded=None if ours else ids)
    hidden, target = rows(1024, 64), torch.randint(ITEMS, (1024,))
    target = target.masked_fill(torch.isin(target, ids), -100)
    return backward(lambda: head(hidden, target, exclude=ids[None] if ours else None), head)


def large_k(ours):
    head, hidden = lib.SampledSoftmax(64, ITEMS), torch.randn(256, 64)
    if ours:
        return lambda: head.topk(hidden, 10_000)
    return torch.no_grad()(lambda: F.linear(hidden, head.weight, head.bias).topk(10_000))


def bfloat16_table(loss):
    """Beside making the gradient itself."""

    def case(ours):
        head = nn.Linear(1024, 200_000, bias=False, dtype=torch.bfloat16)
        hidden, target = rows(64, 1024).bfloat16(), torch.randint(200_000, (64,))
        if ours:
            return backward(lambda: loss(head, hidden.detach(), target), head)
        return lambda: torch.ones_like(head.weight)

    return case


def generate(ours):
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    prompts = torch.randint(WORDS, (4, 64))
    if ours:
        lib.patch(model)
    return lambda: model.generate(prompts, min_new_tokens=16, max_new_tokens=16, pad_token_id=0)


def dpo_step(ours):
    """Written by hand, with its reference model, on 4 pairs of 256 tokens."""
    config = transformers.GPT2Config(vocab_size=151_936, n_embd=256, n_layer=2, n_head=4)
    policy, reference = (transformers.GPT2LMHeadModel(config) for _ in range(2))
    tokens = torch.randint(151_936, (8, 257))
    if ours:
        lib.patch(policy), lib.patch(reference)

    def log_probs(model):
        logits = model(tokens[:, :-1]).logits
        return logits.log_softmax(-1).gather(-1, tokens[:, 1:, None]).sum((1, 2))

    def loss():
        with torch.no_grad():
            of_reference = log_probs(reference.eval())
        chosen, rejected = (log_probs(policy) - of_reference).chunk(2)
        return -F.logsigmoid(0.1 * (chosen - rejected)).mean()

    return backward(loss, policy)


CASES = {
    "short-list-logits": short_list(log_probs=False),
    "short-list": short_list(),
    "padded-targets-100": padded_targets(100),
    "padded-targets-3612": padded_targets(3612),
    "recipe": recipe,
    "without-gradients-768": without_gradients(768),
    "without-gradients-128": without_gradients(128),
    "smoothing-and-exclude": smoothing_and_exclude,
    "shared-exclude": shared_exclude,
    "large-k": large_k,
    "bfloat16-sampled": bfloat16_table(
        lambda head, h, y: lib.SampledSoftmax.from_linear(head, 8192)(h, y)
    ),
    "bfloat16-patch": bfloat16_table(lambda head, h, y: F.cross_entropy(lib.patch(head)(h), y)),
    "bfloat16-exact": bfloat16_table(
        lambda head, h, y: functional.exact_cross_entropy(h, head.weight, y)
    ),
    "gather": read(lambda s, ids, _: s.log_softmax(1).gather(1, ids)),
    "topk": read(lambda s, *_: s.topk(5).values),
    "isnan": read(lambda s, ids, _: s.isnan().any() + F.cross_entropy(s, ids[:, 0])),
    "temperatures": read(lambda s, ids, by_row: F.cross_entropy(s / by_row, ids[:, 0])),
    "less-logsumexp": read(lambda s, ids, _: (s - s.logsumexp(1, True)).gather(1, ids[:, :1])),
    "generate": generate,
    "dpo-step": dpo_step,
}
