"""`atlasfusion evaluate`: measure a segmentation against a reference."""

import argparse

from atlasfusion.cli.console import Console, structure_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("segmentation", metavar="SEGMENTATION", help="the label map or .seg.nrrd to measure")
    parser.add_argument("reference", metavar="REFERENCE", help="the labels to take as true, on any grid")


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.evaluation.metrics import evaluate

    evaluation = evaluate(arguments.segmentation, arguments.reference)
    for warning in evaluation.warnings:
        console.listen({"event": "warning", "message": warning})
    text = structure_table(evaluation.structures)
    if evaluation.mean_dice is not None:
        text += f"\n\nMean Dice {evaluation.mean_dice:.3f}, recognition rate {evaluation.recognition_rate:.4f}"
    console.result(evaluation.as_dict(), text)
    return 0
