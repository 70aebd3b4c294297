"""What is in a recording, for `geoframe inspect`.

`iq.py` and `radio.py` describe the radio. To follow the search for a tag, read `search.py`, then `bursts.py` or
`fsk.py` for its chips, `codings.py` for its bits, `framing.py` for its messages, and `draft.py` for its format.
"""
