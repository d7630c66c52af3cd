"""The ways in which opfx fails, and a collector that lets it report every fault at once."""

from dataclasses import dataclass, field


class InputError(Exception):
    """The input is at fault. Each of `problems` gives a place, a value and a remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class UnboundedError(InputError):
    """The objective falls without end."""


class SolverError(Exception):
    """Every solver failed. This says nothing about whether the feeder is feasible."""


@dataclass
class Findings:
    """The errors and warnings met while reading one feeder."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, place: str, message: str) -> None:
        self.errors.append(f"{place}: {message}")

    def warn(self, place: str, message: str) -> None:
        self.warnings.append(f"{place}: {message}")

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError(*dict.fromkeys(self.errors))
