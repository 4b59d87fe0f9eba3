"""The bodies of OpenAI's two generation routes, and the jobs that they ask for."""

import random
from typing import Annotated, Any

from msgspec import Meta, Struct

from gpu_backend.errors import InvalidRequestError
from gpu_backend.model import Model
from gpu_backend.sequence import Sampling
from gpu_backend.tokenizer import Tokenizer
from gpu_backend.transcript import Stopping
from gpu_backend.validation import Count, Job, Penalty, Positive, Stop, Stops, make_job

__all__ = ["MAX_CHOICES", "Body", "ChatBody", "CompletionBody"]

MAX_CHOICES = 32  # prompts times `n`

_Alternatives = Annotated[int, Meta(ge=0, le=20)]


class _StreamOptions(Struct):
    include_usage: bool | None = None
    continuous_usage_stats: bool | None = None


class Body(Struct, kw_only=True):
    model: str | None = None
    n: Count | None = None
    temperature: Annotated[float, Meta(ge=0)] | None = None
    top_p: Annotated[float, Meta(gt=0, le=1)] | None = None
    top_k: Annotated[int, Meta(ge=-1)] | None = None  # -1 and 0 both mean off
    seed: int | None = None
    repetition_penalty: Positive | None = None
    frequency_penalty: Penalty | None = None
    presence_penalty: Penalty | None = None
    stop: Stop | Stops | None = None
    ignore_eos: bool | None = None
    stream: bool | None = None
    stream_options: _StreamOptions | None = None
    cache_salt: str | None = None
    return_token_ids: bool | None = None
    resume_token_ids: list[int] | None = None

    def _jobs(
        self, model: Model, prompts: list[list[int]], limit: int | None, alternatives: int | None
    ) -> list[Job]:
        stop = (self.stop,) if isinstance(self.stop, str) else tuple(self.stop or ())
        stopping = Stopping(max_new_tokens=limit, ignore_eos=bool(self.ignore_eos), stop=stop)
        return [
            make_job(model, prompt, self._sampling(choice, alternatives), stopping, self.cache_salt)
            for prompt in prompts
            for choice in range(self.n or 1)
        ]

    def _sampling(self, choice: int, alternatives: int | None) -> Sampling:
        return Sampling(
            temperature=1.0 if self.temperature is None else self.temperature,
            seed=random.getrandbits(64) if self.seed is None else (self.seed + choice) % 2**64,
            top_k=self.top_k if self.top_k and self.top_k > 0 else None,
            top_p=self.top_p or 1.0,
            repetition_penalty=self.repetition_penalty or 1.0,
            frequency_penalty=self.frequency_penalty or 0.0,
            presence_penalty=self.presence_penalty or 0.0,
            logprobs=alternatives is not None,
            top_logprobs=alternatives or 0,
        )

    def _check_choices(self, prompts: int) -> None:
        if prompts * (self.n or 1) > MAX_CHOICES:
            raise InvalidRequestError(f"the number of prompts times `n` must be at most {MAX_CHOICES}")


class CompletionBody(Body, kw_only=True):
    prompt: str | list[str | int | list[int]]
    max_tokens: Count | None = 16  # OpenAI's default; an explicit null means whatever fits
    logprobs: _Alternatives | None = None

    async def jobs(self, model: Model) -> list[Job]:
        one_prompt = isinstance(self.prompt, str) or all(isinstance(item, int) for item in self.prompt)
        given: list[Any] = [self.prompt] if one_prompt else list(self.prompt)
        self._check_choices(len(given))
        if any(isinstance(prompt, int) for prompt in given):
            raise InvalidRequestError("`prompt` mixes token ids with whole prompts")
        prompts = [await model.tokenizer.encode(p) if isinstance(p, str) else p for p in given]
        return self._jobs(model, prompts, self.max_tokens, self.logprobs)


class _Part(Struct):
    type: str
    text: str = ""


class _Message(Struct):
    role: str
    content: str | list[_Part] | None = None
    tool_calls: list[Any] | None = None

    def plain(self) -> dict[str, str]:
        if self.tool_calls:
            raise InvalidRequestError("`tool_calls` is not supported by this server")
        if not isinstance(self.content, list):
            return {"role": self.role, "content": self.content or ""}
        for part in self.content:
            if part.type != "text":
                raise InvalidRequestError(f"`{part.type}` content is not supported by this server")
        return {"role": self.role, "content": "\n".join(part.text for part in self.content)}


class ChatBody(Body, kw_only=True):
    messages: Annotated[list[_Message], Meta(min_length=1)]
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    logprobs: bool | None = None
    top_logprobs: _Alternatives | None = None
    continue_final_message: bool | None = None

    def render(self, tokenizer: Tokenizer) -> str:
        messages = [message.plain() for message in self.messages]
        return tokenizer.render_chat(messages, continue_last=bool(self.continue_final_message))

    async def jobs(self, model: Model) -> list[Job]:
        self._check_choices(1)
        if self.top_logprobs and not self.logprobs:
            raise InvalidRequestError("`top_logprobs` needs `logprobs` to be true")
        prompt = await model.tokenizer.encode(self.render(model.tokenizer), add_special_tokens=False)
        alternatives = (self.top_logprobs or 0) if self.logprobs else None
        return self._jobs(model, [prompt], self.max_completion_tokens or self.max_tokens, alternatives)
