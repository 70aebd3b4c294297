"""The parts of `runtime.estimators.calibrate`, in the order that a capture passes through them:

room        brings every capture to one timing and level, by its static response
frames      measures a place from frames of the paper's tag
channel     measures a place from a channel that is already known, as that of a tag's messages is
place       is what those two give, and holds what they share
left_out    names the places that show no tag, so that the rest can go on
one_place   fits a calibration to one place
places      fits a calibration to several
"""
