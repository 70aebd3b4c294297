"""Messages from a tag that runs on its own clock. The stages, in the order that estimates pass through them:

intake, run    check the estimates, give them times, and undo the radio's own phase, gain and timing
window         lays them on an even grid of time, a few messages at once
equalise       turns down an antenna that is noisier than the others
carrier        erases the source's pauses, and removes slow drift
subspace       chooses a few beams, and whitens them
preamble, fsk  find where preambles may start
decode         recovers the clock and decides the bits, with `clock`, `codes`, `beamformer` and `checks`
rivals         chooses among readings that overlap, and counts those that give no message
message        locates the tag of each reading that stands
place          combines a capture's messages into one channel, for a calibration or a survey

`reader` takes one window through the middle stages, and `listener` drives them all.
"""
