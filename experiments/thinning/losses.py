"""Losses as people write them, each a function of a language model and a batch of rows."""

import torch
import torch.nn.functional as F

BETA = 0.1  # DPO's
SHARED, DIFFERENT = 200, 8  # tokens of a pair that starts alike
EARLY = 10  # the one token in which a pair differs
PROMPT = 32  # tokens, in GRPO
KL_WEIGHT = 0.04
CLIP = 0.2


def token_log_probs(model, rows):
    logits = model(rows).logits[:, :-1]
    return logits.log_softmax(-1).gather(-1, rows[:, 1:, None])[..., 0]


def likelihood(model, rows):
    return model(rows, labels=rows).loss


def label_smoothing(model, rows):
    logits = model(rows).logits[:, :-1].flatten(0, 1)
    return F.cross_entropy(logits, rows[:, 1:].flatten(), label_smoothing=0.1)


def dpo(chosen, rejected):
    """At the first step, where the reference is the model itself."""
    margin = chosen - rejected
    return -F.logsigmoid(BETA * (margin - margin.detach()))


def dpo_in_one_call(model, pair):
    return dpo(*token_log_probs(model, pair).sum(1))


def dpo_in_two_calls(model, pair):
    """By summed cross-entropies, to take another route too."""
    chosen, rejected = (
        -F.cross_entropy(model(row[None]).logits[0, :-1], row[1:], reduction="sum") for row in pair
    )
    return dpo(chosen, rejected)


def grpo(model, answers, reference):
    """Of one group's answers to a prompt. ``reference`` has another model's log-probabilities."""
    log_probs = token_log_probs(model, answers)[:, PROMPT - 1 :]
    rewards = torch.arange(len(answers), dtype=torch.float32)
    advantages = ((rewards - rewards.mean()) / rewards.std())[:, None]
    ratio = (log_probs - log_probs.detach()).exp()
    gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
    log_ratio = reference[:, PROMPT - 1 :] - log_probs
    return (KL_WEIGHT * (log_ratio.exp() - log_ratio - 1) - gain).mean()


def entropy_bonus(model, rows):
    """Alone, so that no other term's gradient hides its error."""
    log_probs = model(rows).logits.log_softmax(-1)
    return (log_probs.exp() * log_probs).sum(-1).mean()


def unlikelihood(model, rows):
    return -torch.log1p(-token_log_probs(model, rows).exp().clamp(max=1 - 1e-5)).mean()


def unlikelihood_logsumexp_first(model, rows):
    """The layer does not know the targets when it makes its pass."""
    logits = model(rows).logits[:, :-1]
    log_z = logits.logsumexp(-1)
    probs = (logits.gather(-1, rows[:, 1:, None])[..., 0] - log_z).exp()
    return -torch.log1p(-probs.clamp(max=1 - 1e-3)).mean()
