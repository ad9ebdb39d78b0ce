"""From a header and named arrays to a model's parts, checking all that the rest of the library takes for granted."""

from dataclasses import replace

from koopnet.data.pod import Pod
from koopnet.fitted.result import Result
from koopnet.jumps.process import Process
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.storage.fields import decode_pod
from koopnet.storage.generator import decode_estimate
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.jumps import decode_process
from koopnet.storage.model import decode_model, with_judgement, with_observation
from koopnet.storage.own import Supply
from koopnet.storage.parts import (
    Fetch,
    Folder,
)


def decode(header: Entry, fetch: Fetch, supply: Supply) -> Result | Estimate | Process:
    """A model's result, a lone generator's estimate, or a jump process."""
    if header["kind"].text() == "jumps":
        return decode_process(header["process"], Folder(fetch, "process"))
    record = _record_of(header, fetch, supply)
    variables = len(record.names if isinstance(record, Result) else record.measured)
    if (pod := decode_pod(header.get("pod", None), Folder(fetch, "pod").unchecked, variables)) is None:
        return record
    if isinstance(record, Estimate):
        return _of_field(record, pod)
    return replace(record, pod=pod, estimate=record.estimate and _of_field(record.estimate, pod))


def _of_field(estimate: Estimate, pod: Pod) -> Estimate:
    found = replace(estimate, pod=pod)
    vars(found)["partial"] = estimate.partial  # as it was stored
    return found


def _record_of(header: Entry, fetch: Fetch, supply: Supply) -> Result | Estimate:
    kind, generator = header["kind"], header["generator"]
    if kind.text() == "generator":
        return decode_estimate(generator, Folder(fetch, "generator"), supply)
    if kind.text() != "model":
        raise kind.wrong('"model", "generator" or "jumps"')
    result = decode_model(header["model"], Folder(fetch, "model"), supply)
    if header["version"].whole(1) > 1:  # in version 1 all states were measured, inputs held, and no fit judged
        result = with_observation(result, header["model"], Folder(fetch, "model"))
        result = with_judgement(result, header["model"], Folder(fetch, "model"))
    if generator.is_null:
        return replace(result, absence=header["model"]["no_generator"].text())
    estimate = decode_estimate(generator, Folder(fetch, "generator"), supply)
    if estimate.standard.dictionary.names != result.field.dictionary.names:
        raise DamageError("the model and its generator have different variables")
    return replace(result, estimate=estimate)
