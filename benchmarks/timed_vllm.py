"""Real vLLM, with a clock in place of the GPU.

The HTTP server, chat template, tokenizer, scheduler, block pool, prefix cache, chunked prefill, preemption,
priorities and metrics are vLLM's own. Only the forward pass is replaced: it sleeps for as long as an 8B model
would need, by the estimates in paces.py. Run it in the environment that holds vLLM:

    python benchmarks/timed_vllm.py PORT [--pace l40s|a100|h100] [more vLLM flags]

The model is called `timed`. A request's `seed` is the length at which its reply ends by itself, so that
lengths can be hidden from a gateway. With no seed, a reply runs to its limit.
"""

import argparse
import json
import os
import runpy
import sys
import tempfile
import time
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

os.environ.update(
    VLLM_HOST_IP="127.0.0.1",  # Without it vLLM opens a socket to a public address to learn its own.
    VLLM_LOOPBACK_IP="127.0.0.1",
    VLLM_NO_USAGE_STATS="1",
    DO_NOT_TRACK="1",
    OMP_NUM_THREADS="1",
    PYTHONDONTWRITEBYTECODE="1",
    PYTHONPATH=str(Path(__file__).parent),  # vLLM's engine process imports this file by name.
)

import torch
from paces import PACES
from transformers import AutoTokenizer
from vllm.v1.executor.abstract import Executor
from vllm.v1.kv_cache_interface import FullAttentionSpec
from vllm.v1.outputs import ModelRunnerOutput

BLOCK, CONTEXT = 16, 65_536
WORDS = [262, 286, 290, 284, 257, 287, 318, 326]  # Each is one GPT-2 token, and reads back as itself.
END = 50256
TEMPLATE = Path(__file__).resolve().parents[1] / "tests/support/chat.jinja"


@dataclass
class Reply:
    prompt_tokens: int
    length: int | None
    made: int = 0

    def sample(self, computed):
        """The next token, unless a part of the context is still to be computed."""
        if computed < self.prompt_tokens + self.made:
            return []
        self.made += 1
        return [END if self.made == self.length else WORDS[self.made % len(WORDS)]]


class TimedExecutor(Executor):
    def _init_executor(self):
        self.pace = PACES[os.environ["TIMED_VLLM_PACE"]]
        self.replies = {}
        self.busy_until = 0.0

    def collective_rpc(self, method, timeout=None, args=(), kwargs=None, non_block=False):
        spec = FullAttentionSpec(block_size=BLOCK, num_kv_heads=1, head_size=32, dtype=torch.float16)
        answers = {
            "get_kv_cache_spec": {"model.layers.0.attn": spec},
            "get_supported_kv_cache_layouts": ["LBHNC"],
            "determine_available_memory": self.pace.kv_tokens // BLOCK * spec.page_size_bytes,
            "get_supported_tasks": ("generate",),
        }
        return [] if method == "compile_or_warm_up_model" else [answers.get(method)]

    def check_health(self):
        pass

    def execute_model(self, step, non_block=False):
        for name in step.finished_req_ids:
            self.replies.pop(name, None)
        cached, counts = step.scheduled_cached_reqs, step.num_scheduled_tokens
        done = dict(zip(cached.req_ids, cached.num_computed_tokens, strict=True))
        for new in step.scheduled_new_reqs:
            self.replies[new.req_id] = Reply(len(new.prompt_token_ids), new.sampling_params.seed)
            done[new.req_id] = new.num_computed_tokens

        sampled = [self.replies[name].sample(done[name] + count) for name, count in counts.items()]
        if counts:
            self._sleep([(done[name], count) for name, count in counts.items()])
        output = ModelRunnerOutput(list(counts), {name: index for index, name in enumerate(counts)}, sampled)
        if not non_block:
            return output
        future = Future()
        future.set_result(output)
        return future

    def _sleep(self, chunks):
        """For a step's time. Each chunk is a sequence's tokens so far, and those that the step adds."""
        pace = self.pace
        reading = pace.weights_s + pace.read_s * sum(done + new for done, new in chunks)
        computing = sum(new * (pace.token_s + pace.attend_s * (done + new / 2)) for done, new in chunks)
        # As on a GPU, the scheduler's own time overlaps the step, and the weights are read while computing.
        began = max(self.busy_until, time.monotonic() - pace.weights_s)
        self.busy_until = began + reading + max(computing - pace.weights_s, 0)
        time.sleep(max(self.busy_until - time.monotonic(), 0))


def write_model(folder):
    """A tokenizer and a config. No weights are ever loaded."""
    AutoTokenizer.from_pretrained("distilbert/distilgpt2", model_max_length=CONTEXT).save_pretrained(folder)
    config = {"architectures": ["LlamaForCausalLM"], "model_type": "llama"}
    config |= {"vocab_size": END + 1, "eos_token_id": END, "max_position_embeddings": CONTEXT}
    config |= {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 1, "num_hidden_layers": 1}
    Path(folder, "config.json").write_text(json.dumps(config))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("port")
    parser.add_argument("--pace", choices=PACES, default="l40s")
    own, flags = parser.parse_known_args()
    os.environ["TIMED_VLLM_PACE"] = own.pace
    with tempfile.TemporaryDirectory() as model:
        write_model(model)
        sys.argv[1:] = [
            *("--model", model, "--served-model-name", "timed", "--host", "127.0.0.1", "--port", own.port),
            *("--chat-template", str(TEMPLATE), "--dtype", "float16", "--enforce-eager"),
            *("--block-size", str(BLOCK), "--max-num-seqs", "256"),
            *("--max-num-batched-tokens", str(PACES[own.pace].step_tokens)),
            *("--distributed-executor-backend", "timed_vllm.TimedExecutor", "--disable-uvicorn-access-log"),
            *flags,
        ]
        runpy.run_module("vllm.entrypoints.openai.api_server", run_name="__main__")


if __name__ == "__main__":
    main()
