"""Choosing the next token of every sequence in a step at once.

A token's noise is a hash of the request's seed and the token's position. No generator has state, so
the batch, preemption, and resuming from prompt plus output all leave the draw unchanged.
"""

import hashlib
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpu_backend.sequence import Sample, Sequence

__all__ = ["choose", "read_samples"]

_Stage = Callable[[Tensor, list[Sequence]], Tensor]


def choose(logits: Tensor, sequences: list[Sequence]) -> Tensor:
    """One row a sequence: the chosen id and then the likeliest ids, each with its log-probability."""
    scores = logits = logits.float()
    if any(s.sampling.penalised for s in sequences):
        scores = _on_rows(_penalise, logits.clone(), sequences, lambda s: s.sampling.penalised)
    # On a CPU, numpy's argmax is vectorised and torch's is not. Both take a NaN for the largest.
    chosen = torch.from_numpy(scores.numpy().argmax(-1)) if scores.is_cpu else scores.argmax(-1)
    broken = scores.gather(1, chosen[:, None]) * 0  # NaN if the model overflowed, else zero
    if rows := [row for row, s in enumerate(sequences) if not s.sampling.greedy]:
        chosen[rows] = _sample(scores[rows], [sequences[row] for row in rows])
    ids = chosen[:, None]
    if most := min(max(s.sampling.top_logprobs for s in sequences), logits.shape[1]):
        ids = torch.cat([ids, logits.topk(most).indices], dim=1)
    if any(s.sampling.logprobs for s in sequences):
        logits = logits.log_softmax(-1)
    # Ids travel as floats, exact up to 2**24, so that the step needs one copy to the host.
    return torch.stack([ids.float(), logits.gather(1, ids) + broken], dim=2)


def read_samples(choices: Tensor, sequences: list[Sequence]) -> list[Sample]:
    samples = []
    for sequence, ((token_id, logprob), *likeliest) in zip(sequences, choices.tolist(), strict=True):
        alternatives = tuple((int(i), p) for i, p in likeliest[: sequence.sampling.top_logprobs])
        samples.append(Sample(int(token_id), logprob, alternatives))
    return samples


def _on_rows(
    stage: _Stage, scores: Tensor, sequences: list[Sequence], wants: Callable[[Sequence], bool]
) -> Tensor:
    """Apply a stage in place, and only to the rows that asked, since each costs a pass or a sort."""
    if rows := [row for row, sequence in enumerate(sequences) if wants(sequence)]:
        scores[rows] = stage(scores[rows], [sequences[row] for row in rows])
    return scores


def _column(values: list[float], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device=like.device)[:, None]


def _divisors(values: list[float], like: Tensor) -> Tensor:
    """Past these bounds the outcome no longer changes, but the arithmetic would overflow."""
    return _column([min(max(value, 1e-12), 1e12) for value in values], like)


def _counts(token_ids: list[list[int]], like: Tensor) -> Tensor:
    vocab = like.shape[1]
    cells = [row * vocab + token for row, tokens in enumerate(token_ids) for token in tokens]
    index = torch.tensor(cells, dtype=torch.long, device=like.device)
    return like.new_zeros(like.numel()).index_add_(0, index, like.new_ones(len(cells))).view_as(like)


def _penalise(scores: Tensor, sequences: list[Sequence]) -> Tensor:
    seen = _counts([s.token_ids for s in sequences], scores) > 0
    made = _counts([s.token_ids[s.prompt_tokens :] for s in sequences], scores)
    repetition = _divisors([s.sampling.repetition_penalty for s in sequences], scores)
    frequency = _column([s.sampling.frequency_penalty for s in sequences], scores)
    presence = _column([s.sampling.presence_penalty for s in sequences], scores)
    scores = torch.where(seen, torch.where(scores > 0, scores / repetition, scores * repetition), scores)
    return scores - frequency * made - presence * (made > 0)


def _keep_top_k(scores: Tensor, sequences: list[Sequence]) -> Tensor:
    vocab = scores.shape[1]
    ranks = [min(s.sampling.top_k or vocab, vocab) - 1 for s in sequences]
    least = scores.topk(max(ranks) + 1).values.gather(1, torch.tensor(ranks, device=scores.device)[:, None])
    return scores.masked_fill(scores < least, -math.inf)


def _keep_mass(scores: Tensor, order: Tensor, masses: list[float]) -> Tensor:
    """Keep tokens in `order` until they hold each row's share of the probability."""
    reached = scores.softmax(-1).gather(1, order).cumsum(-1) >= _column(masses, scores)
    dropped = pad(reached[:, :-1], (1, 0))
    return scores.masked_fill(dropped.scatter(1, order, dropped), -math.inf)


def _keep_top_p(scores: Tensor, sequences: list[Sequence]) -> Tensor:
    return _keep_mass(scores, scores.argsort(descending=True), [s.sampling.top_p for s in sequences])


def _keep_typical(scores: Tensor, sequences: list[Sequence]) -> Tensor:
    logprobs = scores.log_softmax(-1)
    entropy = -(logprobs * logprobs.exp()).nansum(-1, keepdim=True)
    return _keep_mass(scores, (logprobs + entropy).abs().argsort(), [s.sampling.typical_p for s in sequences])


def _sample(scores: Tensor, sequences: list[Sequence]) -> Tensor:
    """Draw by the Gumbel-max trick twice: a run of the vocabulary by its mass, then a token within it.

    Unlike a search of the cumulative distribution, this is not upset by the rounding that differs from
    batch to batch; and two rounds need noise for twice the square root of the vocabulary, not all of it.
    """
    temperature = _divisors([s.sampling.temperature for s in sequences], scores)
    scores = (scores - scores.amax(-1, keepdim=True)) / temperature
    _on_rows(_keep_top_k, scores, sequences, lambda s: s.sampling.top_k is not None)
    _on_rows(_keep_top_p, scores, sequences, lambda s: s.sampling.top_p < 1)
    _on_rows(_keep_typical, scores, sequences, lambda s: s.sampling.typical_p < 1)
    rows, vocab = scores.shape
    side = math.isqrt(vocab - 1) + 1
    runs = pad(scores, (0, side * side - vocab), value=-math.inf).view(rows, side, side)
    noise = _gumbel_noise(sequences, 2 * side).to(scores.device)
    run = (runs.logsumexp(-1) + noise[:, :side]).argmax(-1)
    within = (runs[torch.arange(rows, device=scores.device), run] + noise[:, side:]).argmax(-1)
    return run * side + within


def _gumbel_noise(sequences: list[Sequence], width: int) -> Tensor:
    keys = (f"{s.sampling.seed}:{len(s.token_ids)}".encode() for s in sequences)
    entropy = bytearray().join(hashlib.shake_128(key).digest(4 * width) for key in keys)
    bits = torch.frombuffer(entropy, dtype=torch.int32).view(len(sequences), width)
    uniform = (bits.double() + 2**31 + 0.5) / 2**32
    return uniform.log().neg().log().neg().float()
