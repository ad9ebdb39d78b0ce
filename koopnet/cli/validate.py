"""`koopnet validate`."""

import argparse
import json

from koopnet.api.model import Model
from koopnet.api.records import result_of
from koopnet.cli import console, report
from koopnet.cli.fit import READING, check_image, write_image
from koopnet.cli.outputs import check_outputs
from koopnet.cli.simulate import read_for, runnable
from koopnet.errors import KoopnetError


def run(options: argparse.Namespace, issued: list[str]) -> None:
    check_outputs({"--plot": options.plot}, [options.model, *options.files])
    check_image(options.plot)
    if not isinstance(model := runnable(options.model), Model):
        raise KoopnetError(
            f"{options.model} holds a jump process, whose paths are random. Only equations have a free run."
        )
    reading = {keyword: value for keyword in READING if (value := getattr(options, keyword)) is not None}
    roles = {"field": True} if model.pod else {"columns": model.names, "inputs": model.input_names}
    reading = {"replicates": result_of(model).estimates is not None} | reading
    found = model.validate(read_for(model, options.files, roles | reading, issued), restart=options.restart)
    figures = {key: getattr(found, key) for key in ("errors", "relative_errors", "useful_time")}
    console.result(json.dumps(report.finite(figures | {"warnings": issued}), indent=2) if options.json else repr(found))
    if options.plot is not None:
        write_image(found.draw().figure, options.plot)
