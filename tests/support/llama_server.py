"""llama.cpp's own HTTP server, from the xllamacpp wheel. Usage: GGUF ALIAS PORT SLOTS CONTEXT [embeddings]"""

import os
import signal
import sys

import xllamacpp


def start(model, alias, port, slots, context_per_slot, mode="generation"):
    params = xllamacpp.CommonParams()
    params.model.path, params.model_alias = model, {alias}
    params.hostnames, params.port = ["127.0.0.1"], int(port)
    params.n_parallel, params.n_ctx = int(slots), int(slots) * int(context_per_slot)
    params.cpuparams.n_threads = params.cpuparams_batch.n_threads = int(os.environ.get("OMP_NUM_THREADS", 2))
    params.endpoint_metrics, params.use_jinja, params.chat_template = True, False, "chatml"
    params.ui, params.offline, params.cache_ram_mib = False, True, 0
    if mode == "embeddings":
        params.embedding, params.pooling_type = True, xllamacpp.llama_pooling_type.LLAMA_POOLING_TYPE_MEAN
    return xllamacpp.Server(params)


if __name__ == "__main__":
    server = start(*sys.argv[1:])  # It serves from threads of its own, while this reference lives.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pause()
