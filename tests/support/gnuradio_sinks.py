"""Writes a raw capture through one of GNU Radio's sinks: KIND CAPTURE TARGET. It needs GNU Radio's Python."""

import os
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

kind, capture, target = sys.argv[1:]
flowgraph = gr.top_block()
if kind == "pdu":
    sink = zeromq.push_msg_sink(target, 100)
    flowgraph.msg_connect(blocks.message_strobe(pmt.PMT_NIL, 10**8), "strobe", sink, "in")
    flowgraph.start()
    time.sleep(1)
    for frame in np.fromfile(capture, np.complex64).reshape(-1, 64 * 32 * 16):
        sink._post(pmt.intern("in"), pmt.cons(pmt.make_dict(), pmt.init_c32vector(len(frame), frame.tolist())))
    time.sleep(1)
    os._exit(0)  # GNU Radio 3.10 can abort as it stops a message strobe
else:
    sink = blocks.file_meta_sink(
        8, target, 1e6, 1, blocks.GR_FILE_FLOAT, True, 20_011, pmt.make_dict(), kind == "detached"
    )
    flowgraph.connect(blocks.file_source(8, capture, False), sink)
    flowgraph.run()
    sink.close()
