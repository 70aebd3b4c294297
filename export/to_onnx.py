"""Write a model folder's ONNX graphs, in FP32 and FP16, and the golden frames for its self-test.

With --standalone, write instead one graph that goes from a frame to a position and bits, for use without geoframe.
"""

import argparse
from pathlib import Path

from export.standalone import metadata_for, trtexec_command
from runtime.cli.command import run_command, say
from runtime.errors import InputError, ModelError
from runtime.files import write_atomically
from runtime.models.folder import GOLDEN, MANIFEST, PRECISIONS, Model, graph_name

# Whatever needs torch is imported by the function that uses it, so that --help and a refusal come without it.


def export_model(model: Model) -> Model:
    """Export every graph of a model, check them against PyTorch, and only then save them in its folder."""
    from export.check import check_export
    from export.golden import golden_file
    from export.graphs import modules_of, to_graph
    from export.site import site_golden

    modules = {precision: modules_of(model, precision) for precision in PRECISIONS}
    files = {}
    for precision in PRECISIONS:
        for name, module in modules[precision].items():
            files[graph_name(name, precision)] = to_graph(module).SerializeToString()
    files[GOLDEN] = site_golden(model) if model.site else golden_file(model)
    check_export(model, files, modules["fp32"]["separation"])
    return model.save(files)


def export_standalone(model: Model, path: Path, precision: str = "fp32") -> None:
    """Export a GeoFrameNet with its front end as one graph, check it against PyTorch, and only then save it."""
    if model.site:
        raise ModelError(
            f"model {model.folder} is a site's network, which has no standalone graph. It places a tag's channel, "
            "which geoframe's separation must first find in the frame. Use it through `Receiver`, or export a "
            "GeoFrameNet, such as paper or edge"
        )
    if any(path.resolve() == (model.folder / name).resolve() for name in (MANIFEST, *model.files)):
        raise InputError(f"{path} is one of the model's own files: write the standalone graph to another")

    from export.check import check_standalone
    from export.graphs import standalone_graph

    content = standalone_graph(model, precision, metadata_for(model, precision)).SerializeToString()
    check_standalone(model, content, precision)
    write_atomically(path, content)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m export.to_onnx", description=__doc__)
    parser.add_argument("--model", default="paper", help="paper (default), edge, or a model folder")
    parser.add_argument(
        "--standalone", type=Path, metavar="FILE", help="write one graph here; the folder is not changed"
    )
    parser.add_argument("--precision", choices=PRECISIONS, help="of the standalone graph (default: fp32)")
    options = parser.parse_args(arguments)
    if options.precision and not options.standalone:
        parser.error("--precision needs --standalone, since a model folder always gets both precisions")
    if options.model == "grid":
        raise ModelError('model "grid" has no network, so there is nothing to export')

    model = Model.open(options.model)
    if options.standalone:
        export_standalone(model, options.standalone, options.precision or "fp32")
        say(f"wrote {options.standalone}, which matches PyTorch. To build a TensorRT engine from it:")
        print(trtexec_command(options.standalone, model.scene))
    else:
        model = export_model(model)
        say(f"{model.folder} now holds {', '.join(model.files)}")


if __name__ == "__main__":
    run_command(main)
