"""The latest of every device, as the ledger reads it."""

from collections.abc import Iterator, KeysView, Mapping

from vvcd.controls import NOTHING
from vvcd.values import InverterReading, Sample


class Poll(Mapping[str, Sample]):
    """`states` has what each inverter's controls mean, which only the ledger knows.

    A state is joined to its sample only when that is asked for, as the arrays need neither whole.
    """

    def __init__(
        self, as_read: Mapping[str, Sample], states: Mapping[str, InverterReading | None] = NOTHING
    ) -> None:
        self.as_read, self.states = as_read, states

    def __getitem__(self, name: str) -> Sample:
        sample, state = self.as_read[name], self.states.get(name)
        if state and isinstance(sample.reading, InverterReading):
            return Sample(sample.reading.under(state), *sample[1:])
        return sample

    def __iter__(self) -> Iterator[str]:
        return iter(self.as_read)

    def __len__(self) -> int:
        return len(self.as_read)

    def __contains__(self, name: object) -> bool:
        return name in self.as_read

    def keys(self) -> KeysView[str]:
        return self.as_read.keys()
