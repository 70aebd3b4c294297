"""A GNU Radio flowgraph that plays a raw capture into a ZeroMQ sink. Run it with the Python that has GNU Radio.

geoframe simulate capture.raw
geoframe receive tcp://127.0.0.1:5555 &
/usr/bin/python3 examples/flowgraph.py capture.raw
"""

import argparse
import time

from gnuradio import blocks, gr, zeromq

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("capture", help="headerless complex64, in the order symbol, antenna, pilot")
parser.add_argument("--address", default="tcp://127.0.0.1:5555")
parser.add_argument("--sink", choices=("pub", "push", "rep"), default="pub")
parser.add_argument("--no-tags", action="store_true", help="without tags the receiver cannot see a gap")
parser.add_argument("--frame-samples", type=int, default=64 * 32 * 16)
parser.add_argument("--frames-a-second", type=float, default=50)
parser.add_argument("--vector-length", type=int, default=1)
options = parser.parse_args()

item_bytes, frame_items = gr.sizeof_gr_complex * options.vector_length, options.frame_samples // options.vector_length
source = blocks.file_source(item_bytes, options.capture, False)  # your channel estimator goes here
throttle = blocks.throttle(item_bytes, options.frames_a_second * frame_items)
marker = blocks.stream_to_tagged_stream(gr.sizeof_gr_complex, options.vector_length, frame_items, "frame")
make_sink = getattr(zeromq, f"{options.sink}_sink")
sink = make_sink(gr.sizeof_gr_complex, options.vector_length, options.address, 100, not options.no_tags)

flowgraph = gr.top_block()
flowgraph.connect(source, throttle, marker, sink)
time.sleep(1)  # a PUB sink drops what it sends before the receiver has joined
flowgraph.run()
time.sleep(1)  # and what it has not yet sent when it closes
