"""A model's equations as people write them."""

from koopnet.dictionary.notation import PLAIN, Notation
from koopnet.dynamics import polynomials
from koopnet.dynamics.inputs import Interpolation
from koopnet.identify.result import Result


class _FromOrigins(Notation):
    """Writes x as (x - origin)."""

    def __init__(self, origins: dict[str, float]) -> None:
        super().__init__()
        self.origins = origins

    def power(self, name: str, order: int) -> str:
        origin = self.origins.get(name)
        return super().power(f"({self.sum([(name, 1.0), (self.number(1.0), -origin)])})" if origin else name, order)


def implied(result: Result) -> list[int]:
    """The states whose equation only says that the next hidden state is their derivative, as x' = x' does."""
    field = result.field
    return [
        i
        for i, name in enumerate(field.names)
        if [(field.dictionary.label(t), w) for t, w in field.equation(i)] == [(f"{name}'", 1.0)]
        and f"{name}'" in result.hidden_names
    ]


def lines(result: Result) -> list[str]:
    """An equation for each state, from its sensor's offset and with its feedthrough; then the relations."""
    field, dictionary = result.field, result.field.dictionary
    offsets: dict[int, polynomials.Polynomial] = {
        i: {(): added[()]} for i, added in result.sensors.items() if () in added
    }
    notation, written = _FromOrigins({field.names[i]: offset[()] for i, offset in offsets.items()}), []
    for i in sorted(set(range(field.states)) - set(implied(result))):
        equation = polynomials.shifted(dict(field.equation(i)), offsets)
        summands = [(notation.term(dictionary, term), equation[term]) for term in dictionary.ordered(equation)]
        summands += [(f"{dictionary.label(term)}'", w) for term, w in result.sensors.get(i, {}).items() if term]
        written.append(f"{field.names[i]}' = {notation.sum(summands)}")
    return written + [
        f"{field.names[i]} = {PLAIN.expression(dictionary, own.items())}" for i, own in result.relations.items()
    ]


def remarks(result: Result) -> list[str]:
    """What the equations alone do not say of the inputs and the noise."""
    field = result.field
    said = [
        f"input {name}: {how}"
        for name, how in zip(field.input_names, result.interpolation, strict=False)
        if how != Interpolation()
    ]
    growth = result.record.growth if result.record else ()
    return said + [f"noise of {name}: {law}" for name, law in zip(field.names, growth, strict=False) if law.power]
