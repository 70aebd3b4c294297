"""From a frame to the waveform and the channel of each tag in it."""
