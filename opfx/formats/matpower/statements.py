"""Follow a case file's statements in order: many convert their units after the tables."""

from dataclasses import dataclass

import numpy as np

from opfx.arrays import Array
from opfx.formats.matpower.constants import CONSTANTS, INDEX_FUNCTIONS
from opfx.formats.matpower.expressions import Evaluator, Value
from opfx.formats.matpower.scanner import Scanner
from opfx.words import quoted

_SEPARATORS = (";", ",", "\n")
_OPENERS = ("if", "for", "while", "switch", "try", "parfor")


@dataclass(frozen=True)
class Case:
    """The fields of the case struct, the line that set each, and the lines of its rows."""

    name: str
    fields: dict[str, Value]
    lines: dict[str, int]
    row_lines: dict[str, list[int]]


def interpret(text: str, file: str) -> Case:
    with np.errstate(all="ignore"):  # what comes out as NaN is refused where it is used
        return _Interpreter(Scanner(text, file)).run()


class _Interpreter:
    def __init__(self, scanner: Scanner) -> None:
        self.scanner, self.evaluator = scanner, Evaluator(scanner)
        self.variables = self.evaluator.variables
        self.lines: dict[str, int] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.open_ifs, self.has_fields = 0, False
        self.struct, self.name = self._header()

    def run(self) -> Case:
        scanner = self.scanner
        while scanner.next.kind != "end" and scanner.next.text != "return":
            if not scanner.accept(*_SEPARATORS):
                self._statement()
        prefix = f"{self.struct}."
        fields = [key for key in self.variables if key.startswith(prefix)]
        return Case(
            self.name,
            {key.removeprefix(prefix): self.variables[key] for key in fields},
            {key.removeprefix(prefix): self.lines[key] for key in fields},
            {key.removeprefix(prefix): self.row_lines.get(key, []) for key in fields},
        )

    def _header(self) -> tuple[str, str]:
        scanner = self.scanner
        while scanner.accept(*_SEPARATORS):
            pass
        if not scanner.accept("function"):
            return "mpc", ""
        bracketed, struct = scanner.accept("["), scanner.take().text
        if bracketed and not scanner.accept("]"):
            raise scanner.refuse("it returns separate matrices, as in version 1 of the format")
        scanner.expect("=")
        name = scanner.take().text
        if scanner.accept("("):
            scanner.expect(")")
        return struct, name

    def _statement(self) -> None:
        scanner = self.scanner
        if scanner.accept("if"):
            self._choose_branch()
            return
        if self.open_ifs and scanner.accept("else", "elseif"):
            self._skip_to("end")
            self.open_ifs -= 1
        elif scanner.accept("end", "endif", "endfunction"):
            self.open_ifs = max(self.open_ifs - 1, 0)
        elif scanner.accept("define_constants"):
            self.variables |= {name: np.array([[float(n)]]) for name, n in CONSTANTS.items()}
        elif scanner.accept("["):
            self._column_names()
        elif scanner.next.kind == "name":
            self._assignment()
        else:
            raise scanner.unexpected()
        if scanner.next.kind != "end" and scanner.next.text not in _SEPARATORS:
            raise scanner.unexpected(" where the statement should end")

    def _choose_branch(self) -> None:
        while True:
            condition = self.evaluator.matrix(self.evaluator.expression())
            stop = (
                "else"
                if condition.size and condition.all()
                else self._skip_to("else", "elseif", "end")
            )
            if stop != "elseif":
                self.open_ifs += stop == "else"
                return

    def _skip_to(self, *words: str) -> str:
        scanner, blocks, brackets, after_value = self.scanner, 0, 0, False
        while scanner.next.kind != "end":
            if scanner.next.text == '"' or (
                scanner.next.text == "'" and (scanner.next.spaced or not after_value)
            ):
                scanner.take_string()
                continue
            token = scanner.take()
            word = "end" if token.text in ("endif", "endfor", "endwhile") else token.text
            after_value = token.kind != "symbol" or word in ")]}'"
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets:
                if not blocks and word in words:
                    return word
                blocks += (word in _OPENERS) - (word == "end")
        raise scanner.refuse("an if has no end")

    def _column_names(self) -> None:
        """[PQ, PV, ...] = idx_bus"""
        scanner, names = self.scanner, []
        while not scanner.accept("]"):
            if scanner.next.kind != "name" and scanner.next.text not in (",", "~"):
                raise scanner.unexpected()
            if not scanner.accept(","):
                names.append(scanner.take().text)
        scanner.expect("=")
        numbers = INDEX_FUNCTIONS.get(scanner.next.text, {}).values()
        if len(numbers) < max(len(names), 1):
            raise scanner.refuse(f"{quoted(scanner.next.text)} is not a function that opfx knows")
        self.variables |= {n: np.array([[float(k)]]) for n, k in zip(names, numbers, strict=False)}
        scanner.take()
        if scanner.accept("("):
            scanner.expect(")")

    def _assignment(self) -> None:
        scanner, evaluator = self.scanner, self.evaluator
        line, name = scanner.line, evaluator.dotted_name()
        if scanner.next.text == "(" and name in self.variables:
            target = evaluator.matrix(self.variables[name])
            rows, columns = evaluator.subscripts(target.shape)
            scanner.expect("=")
            deletes = scanner.text.startswith("[]", scanner.next.start)
            value = evaluator.matrix(evaluator.expression())
            if deletes:
                self._delete(name, target, rows, columns)
            else:
                self.variables[name] = self._overwritten(target, rows, columns, value)
            return
        if not scanner.accept("="):
            raise scanner.refuse(f"{quoted(name)} is not a command that opfx knows")
        evaluator.row_lines = []
        whole = evaluator.expression()
        if name == self.struct and self.has_fields:
            raise scanner.refuse(f"it replaces the whole of {quoted(name)}")
        self.has_fields |= name.startswith(f"{self.struct}.")
        self.variables[name], self.lines[name] = whole, line
        self.row_lines[name] = evaluator.row_lines

    def _delete(self, name: str, target: Array, rows: Array, columns: Array) -> None:
        if len(columns) != target.shape[1] or (rows >= len(target)).any():
            raise self.scanner.refuse("only whole rows that exist can be deleted")
        self.evaluator.spend(target.size)
        self.variables[name] = np.delete(target, rows, axis=0)
        if len(self.row_lines.get(name, [])) == len(target):
            self.row_lines[name] = np.delete(self.row_lines[name], rows).tolist()

    def _overwritten(self, target: Array, rows: Array, columns: Array, value: Array) -> Array:
        shape = (len(rows), len(columns))
        same_vector = 1 in shape and 1 in value.shape and value.size == shape[0] * shape[1]
        if value.size != 1 and value.shape != shape and not same_vector:
            raise self.scanner.refuse(f"sizes {shape} and {value.shape} do not agree")
        grown = [
            max(old, int(at.max(initial=-1)) + 1)
            for old, at in zip(target.shape, (rows, columns), strict=True)
        ]
        self.evaluator.spend(
            float(grown[0]) * grown[1] / (1 if tuple(grown) != target.shape else 20)
        )
        result = np.zeros(grown, np.result_type(target, value))
        result[: target.shape[0], : target.shape[1]] = target
        result[np.ix_(rows, columns)] = value.reshape(shape) if value.size != 1 else value.item()
        return result
