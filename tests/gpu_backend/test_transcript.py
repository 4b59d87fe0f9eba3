import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import Tokenizer as Fast
from tokenizers import decoders, models
from transformers import PreTrainedTokenizerFast

from gpu_backend.errors import TemplateError
from gpu_backend.sequence import Sample
from gpu_backend.tokenizer import Tokenizer
from gpu_backend.transcript import Stopping, Transcript

EOS = 50256


def transcribe(tokenizer, prompt_ids, output_ids, **stopping):
    transcript = Transcript(tokenizer, prompt_ids, Stopping(max_new_tokens=len(output_ids), **stopping))
    tokens = []
    for token_id in output_ids:
        tokens.append(transcript.add(Sample(token_id, 0.0)))
        if tokens[-1].finish:
            break
    return [token.text for token in tokens], tokens[-1].finish


def llama_style(**options):
    """Drops a leading space and spells rare characters in bytes."""
    pieces = ["▁Hello", "▁world", *(f"<0x{byte:02X}>" for byte in "🙂".encode())]
    fast = Fast(models.BPE({piece: i for i, piece in enumerate(pieces)}, [], byte_fallback=True))
    fast.decoder = decoders.Sequence(
        [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1)]
    )
    return Tokenizer(PreTrainedTokenizerFast(tokenizer_object=fast, **options))


@settings(derandomize=True, deadline=None, database=None)
@given(token_ids=st.lists(st.integers(0, 255) | st.integers(0, EOS - 1), min_size=1, max_size=20))
def test_pieces_add_up_to_the_whole_text_even_for_invalid_bytes(model, token_ids):
    pieces, _ = transcribe(model.tokenizer, [15496], token_ids)
    assert "".join(pieces) == model.tokenizer.decode(token_ids)


async def test_a_character_split_over_tokens_arrives_whole_wherever_the_prompt_ends(model):
    text = "Zażółć 🙂👩‍🔬 日本語 ok"
    token_ids = await model.tokenizer.encode(text)
    for cut in range(1, len(token_ids)):
        pieces, _ = transcribe(model.tokenizer, token_ids[:cut], token_ids[cut:])
        assert model.tokenizer.decode(token_ids[:cut]).rstrip("\ufffd") + "".join(pieces) == text


def test_spaces_and_byte_tokens_survive_a_llama_style_tokenizer():
    pieces, _ = transcribe(llama_style(), [0], [1, 2, 3, 4, 5, 2, 3, 4, 5, 1])
    assert pieces == [" world", "", "", "", "🙂", "", "", "", "🙂", " world"]


@pytest.mark.parametrize(
    ("stop", "keep_stop", "pieces", "finish"),
    [
        ("o thr", False, [" one", " tw", ""], "stop_sequence"),
        ("two four", False, [" one", " ", "two three", " four"], "length"),
        ("four!", False, [" one", " two", " three", " four"], "length"),
        ("o three", True, [" one", " two", " three"], "stop_sequence"),
        ("o thr", True, [" one", " two", " three", " four"], "length"),
    ],
)
async def test_stop_strings_span_tokens(model, stop, keep_stop, pieces, finish):
    output = await model.tokenizer.encode(" one two three four")
    assert transcribe(model.tokenizer, [0], output, stop=(stop,), keep_stop=keep_stop) == (pieces, finish)


def test_eos_ends_the_output_unless_ignored_and_has_no_text(model):
    assert transcribe(model.tokenizer, [0], [0, EOS, 0]) == (["!", ""], "eos_token")
    assert transcribe(model.tokenizer, [0], [0, EOS, 0], ignore_eos=True) == (["!", "", "!"], "length")


def test_the_models_own_chat_template_is_used_and_may_refuse():
    template = "{{ raise_exception('no system') if messages[0].role == 'system' }}[{{ messages[0].content }}]"
    tokenizer = llama_style(chat_template=template)
    assert tokenizer.render_chat([{"role": "user", "content": "Hi"}]) == "[Hi]"
    with pytest.raises(TemplateError, match="no system"):
        tokenizer.render_chat([{"role": "system", "content": "Hi"}])
