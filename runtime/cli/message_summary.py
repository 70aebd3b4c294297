"""How a run of messages ends: its counts and, if no message was read, the likeliest reason and what to try."""

from runtime.messages.checks import Cause
from runtime.messages.format import TagFormat
from runtime.messages.listener import Messages

_ADVICE = {
    Cause.CUT_OFF: (
        "the estimates end or pause within each message. Record for longer, and lose fewer samples. If the source "
        "pauses after each reply, payload_bits ({form.payload_bits}) may be too large"
    ),
    Cause.STOPS_EARLY: (
        "the preamble is found, but the bits stop before payload_bits ({form.payload_bits}) and any CRC are complete. "
        "Lower payload_bits, which does not count the CRC. `geoframe inspect` gives the length of the bursts"
    ),
    Cause.BAD_LENGTH: (
        "the preamble is found, but the length field gives a length that cannot be. Check `length`, and that "
        "payload_bits ({form.payload_bits}) is the longest payload"
    ),
    Cause.UNCLEAR: (
        "the preamble is found, but the bits after it are not clear. The tag may be too weak, or payload_bits "
        "({form.payload_bits}) or the coding may be wrong"
    ),
    Cause.AMID_SWITCHING: (
        "the preamble is found only in the midst of other switching, where it may be chance. Start the preamble where "
        "the tag's bursts start, or state its crc. `geoframe inspect` shows the bursts' bits"
    ),
}
_BAD_CRCS = (
    "the CRCs all fail. Check `crc`, and that payload_bits ({form.payload_bits}) does not count the CRC. "
    "`geoframe inspect` tries each of the named CRCs"
)
_NO_PREAMBLE = (
    "no preamble was found. Check bit_rate_hz ({form.bit_rate_hz:g}), the coding and the preamble, or bring the "
    "tag nearer. `geoframe inspect` shows whether a tag is switching, and its --save-tag-format drafts a format"
)


def summary(messages: Messages, seconds: float) -> str:
    parts = [f"received {messages.received} messages, {messages.cut_off} cut off, in {seconds:.1f} s"]
    if messages.bad_crcs:
        parts.append(f"{messages.bad_crcs} of them with a bad CRC")
    counts = [f"{cause} {count}" for cause, count in messages.rejected.items() if count]
    if counts:
        parts.append(f"rejected: {', '.join(counts)}")
    return "; ".join(parts)


def likeliest_reason(messages: Messages, form: TagFormat) -> str:
    """Why there was no good message: by whichever befell the most preambles."""
    counts = {_BAD_CRCS: messages.bad_crcs}
    counts |= {advice: messages.rejected[cause.value] for cause, advice in _ADVICE.items()}
    # A recording's end cuts one message off whatever else is wrong, so any other cause that is as common comes first.
    commonest = max(counts, key=lambda advice: (counts[advice], advice != _ADVICE[Cause.CUT_OFF]))
    return (commonest if counts[commonest] else _NO_PREAMBLE).format(form=form)
