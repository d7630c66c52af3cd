"""A feeder's dictionary as a textbook admittance matrix, sharing no code with opfx.

It judges reports, runs power flows for brute force, and poses the problem to Ipopt.
"""

import math

import casadi
import numpy as np

INF = math.inf


class Circuit:
    def __init__(self, spec):
        self.spec = spec
        rows = spec["lines"] + spec.get("transformers", [])
        self.ids = list(dict.fromkeys(str(row[end]) for row in rows for end in ("from", "to")))
        self.at = lambda name: self.ids.index(str(name))
        own = {str(row["id"]): row for row in spec.get("buses", [])}
        buses = [{"v_min_pu": 0.9, "v_max_pu": 1.1} | spec | own.get(id_, {}) for id_ in self.ids]
        self.low, self.high = (
            np.array([b[k] for b in buses], float) for k in ("v_min_pu", "v_max_pu")
        )
        self.sources, self.generators = spec["sources"], spec.get("generators", [])
        for source in self.sources:
            k, nominal = self.at(source["bus"]), source.get("v_pu", 1.0)
            self.low[k], self.high[k] = (
                source.get("v_min_pu", nominal),
                source.get("v_max_pu", nominal),
            )
        self.loads = np.zeros((3, len(self.ids)), complex)  # times 1, |V| and |V|²
        for row in spec.get("loads", []):
            for prefix, power in (("", row["p_kw"]), ("q_", 1j * row.get("q_kvar", 0))):
                i, z = (
                    row.get(f"{prefix}{k}_share", row.get(f"{k}_share", 0))
                    for k in ("current", "impedance")
                )
                self.loads[:, self.at(row["bus"])] += np.array([1 - i - z, i, z]) * power / 1e3
        self.branches = [self._two_port(row, buses[self.at(row["to"])]["base_kv"]) for row in rows]

    def _two_port(self, row, kv):
        if "rated_kva" in row:
            z = complex(row["r_percent"], row["x_percent"]) * 10 / row["rated_kva"]
            shunt = complex(row.get("no_load_kw", 0), -row.get("no_load_kvar", 0)) / 2e3
        else:
            z = complex(row["r_ohm"], row.get("x_ohm", 0)) / kv**2
            shunt = 0.5e-6j * row.get("b_us", 0) * kv**2
        tap = row.get("ratio", 1) * np.exp(1j * np.radians(row.get("shift_deg", 0)))
        y = 1 / z
        matrix = np.array(
            [[(y + shunt) / abs(tap) ** 2, -y / tap.conjugate()], [-y / tap, y + shunt]]
        )
        phases = 1 if self.spec.get("system") == "dc" else math.sqrt(3)
        limits = row.get("max_a", INF) * kv * phases / 1e3, row.get("max_kva", INF) / 1e3
        return [self.at(row["from"]), self.at(row["to"])], matrix, limits

    def admittance(self, steps=None):
        matrix = np.zeros((len(self.ids),) * 2, complex)
        for ends, two_port, _ in self.branches:
            matrix[np.ix_(ends, ends)] += two_port
        for k, row in enumerate(self.spec.get("capacitors", [])):
            share = steps[k] / row["steps"] if "steps" in row else 1
            matrix[self.at(row["bus"]), self.at(row["bus"])] += 1j * share * row["q_kvar"] / 1e3
        return matrix

    @staticmethod
    def region(unit, is_source=False):
        """p_min, p_max, q_min, q_max, s_max in MW, and the largest |q| / p."""
        reach = INF if is_source or "s_max_kva" in unit or "pf_min" in unit else 0
        box = (
            unit.get("p_kw", unit.get("p_min_kw", -INF if is_source else 0)),
            unit.get("p_kw", unit.get("p_max_kw", INF)),
            unit.get("q_kvar", unit.get("q_min_kvar", -reach)),
            unit.get("q_kvar", unit.get("q_max_kvar", reach)),
            unit.get("s_max_kva", INF),
        )
        return *(x / 1e3 for x in box), math.tan(
            math.acos(unit["pf_min"])
        ) if "pf_min" in unit else None

    def units(self):
        return [(row, True) for row in self.sources] + [(row, False) for row in self.generators]

    def objective(self, p, load_mw):
        """From each unit's real power in MW, sources first; numbers or CasADi symbols."""
        units = [row for row, _ in self.units()]
        priced = any(key.startswith("cost") for row in units for key in row)
        name, count = self.spec.get("objective", "cost" if priced else "losses"), len(self.sources)
        if name == "cost":
            return sum(
                (u.get("cost_per_mwh", 0) + u.get("cost_per_mw2h", 0) * p[k]) * p[k]
                for k, u in enumerate(units)
            )
        if name == "curtailment":
            most = [self.region(row)[1] for row in self.generators]
            return 1e3 * sum(m - p[count + k] for k, m in enumerate(most) if m > 0)
        if name == "import":
            return 1e3 * sum(p[k] for k in range(count))
        return 1e3 * (sum(p[k] for k in range(len(units))) - load_mw)

    def excess(self, voltage, power):
        """By how much the worst limit is broken: in pu, or as a share of a rating."""
        vm = np.abs(voltage)
        worst = [*(self.low - vm), *(vm - self.high)]
        for ends, two_port, (i_max, s_max) in self.branches:
            current = np.abs(two_port @ voltage[ends])
            worst += [*(current / i_max - 1), *(current * vm[ends] / s_max - 1)]
        for (row, is_source), s in zip(self.units(), power, strict=True):
            p_min, p_max, q_min, q_max, s_max, slope = self.region(row, is_source)
            worst += [
                p_min - s.real,
                s.real - p_max,
                q_min - s.imag,
                s.imag - q_max,
                abs(s) - s_max,
            ]
            worst += [] if slope is None else [abs(s.imag) - slope * s.real]
        return max(worst)

    def load_at(self, voltage):
        return sum(part * np.abs(voltage) ** k for k, part in enumerate(self.loads))

    def _injections(self, power, voltage):
        injected = -self.load_at(voltage)
        for (row, _), s in zip(self.units(), power, strict=True):
            injected[self.at(row["bus"])] += s
        return injected

    def check(self, report):
        """Assert that the report's point obeys the circuit laws and limits, and has its value."""
        by_id = {
            bus["id"]: bus["vm_pu"] * np.exp(1j * np.radians(bus["va_deg"]))
            for bus in report["buses"]
        }
        voltage = np.array([by_id[id_] for id_ in self.ids])
        power = (
            np.array(
                [complex(u["p_kw"], u["q_kvar"]) for u in report["sources"] + report["generators"]]
            )
            / 1e3
        )
        matrix = self.admittance([row["step"] for row in report["capacitors"]])
        size = max(np.abs(power).sum(), 1)
        assert (
            np.abs(voltage * (matrix @ voltage).conj() - self._injections(power, voltage)).max()
            < 1e-7 * size
        )
        for (ends, two_port, _), row in zip(self.branches, report["branches"], strict=True):
            flows = [
                complex(row[f"p_{end}_kw"], row[f"q_{end}_kvar"]) / 1e3 for end in ("from", "to")
            ]
            assert (
                np.abs(voltage[ends] * (two_port @ voltage[ends]).conj() - flows).max()
                < 1e-7 * size
            )
        assert self.excess(voltage, power) <= 1e-6
        assert (
            abs(
                self.objective(power.real, self.load_at(voltage).real.sum())
                - report["objective"]["value"]
            )
            < 1e-4 * size
        )

    def value_at(self, dispatch, steps=None):
        """The objective at the generators' `dispatch`, or infinity if that breaks a limit."""
        matrix, root = self.admittance(steps), self.at(self.sources[0]["bus"])
        rest = np.arange(len(self.ids)) != root
        impedance = np.linalg.inv(matrix[np.ix_(rest, rest)])
        voltage = np.full(len(self.ids), self.high[root], complex)
        voltage[rest] = no_load = -impedance @ matrix[rest, root] * voltage[root]
        for _ in range(200):
            injected = self._injections([0, *dispatch], voltage)
            before, voltage[rest] = (
                voltage[rest],
                no_load + impedance @ (injected / voltage)[rest].conj(),
            )
            if np.abs(voltage[rest] - before).max() < 1e-12:
                power = np.array(
                    [voltage[root] * (matrix[root] @ voltage).conj() - injected[root], *dispatch]
                )
                return (
                    self.objective(power.real, self.load_at(voltage).real.sum())
                    if self.excess(voltage, power) <= 1e-11
                    else INF
                )
        return INF

    def sample(self, rng):
        """A dispatch within the generators' regions, often on their edges."""
        dispatch = []
        for row in self.generators:
            p_min, p_max, q_min, q_max, s_max, slope = self.region(row)
            p = p_min + (min(p_max, s_max) - p_min) * np.clip(rng.uniform(-0.1, 1.2), 0, 1)
            reach = min(math.sqrt(max(s_max**2 - p**2, 0)), INF if slope is None else slope * p)
            low, high = max(q_min, -reach), min(q_max, reach)
            dispatch.append(complex(p, low + (high - low) * np.clip(rng.uniform(-0.2, 1.2), 0, 1)))
        return dispatch

    def local_optimum(self, dispatch=None):
        """Ipopt's objective on the AC equations in rectangular voltages; infinite if it fails."""
        problem, units, matrix = casadi.Opti(), self.units(), self.admittance()
        e, f = problem.variable(len(self.ids)), problem.variable(len(self.ids))
        p, q = problem.variable(len(units)), problem.variable(len(units))
        problem.set_initial(e, 1)
        if dispatch is not None:
            problem.set_initial(p[len(self.sources) :], np.real(dispatch))
            problem.set_initial(q[len(self.sources) :], np.imag(dispatch))

        def currents(y, at):
            g, b = casadi.DM(y.real), casadi.DM(y.imag)
            return g @ e[at] - b @ f[at], g @ f[at] + b @ e[at]

        real, imag = currents(matrix, slice(None))
        placed = casadi.DM(
            [[float(self.at(row["bus"]) == k) for row, _ in units] for k in range(len(self.ids))]
        )
        powers = (1, casadi.sqrt(e**2 + f**2), e**2 + f**2)
        load_p, load_q = (
            sum(casadi.DM(x) * k for x, k in zip(part, powers, strict=True))
            for part in (self.loads.real, self.loads.imag)
        )
        problem.subject_to(e * real + f * imag == placed @ p - load_p)
        problem.subject_to(f * real - e * imag == placed @ q - load_q)
        problem.subject_to(problem.bounded(self.low**2, e**2 + f**2, self.high**2))
        for ends, two_port, (i_max, s_max) in self.branches:
            square = sum(part**2 for part in currents(two_port, ends))
            for share, limit in ((square, i_max), (square * (e[ends] ** 2 + f[ends] ** 2), s_max)):
                if limit < INF:
                    problem.subject_to(share <= limit**2)
        for k, (row, is_source) in enumerate(units):
            p_min, p_max, q_min, q_max, s_max, slope = self.region(row, is_source)
            limits = [problem.bounded(p_min, p[k], p_max), problem.bounded(q_min, q[k], q_max)]
            limits += [f[self.at(row["bus"])] == 0] if is_source else []
            limits += [p[k] ** 2 + q[k] ** 2 <= s_max**2] if s_max < INF else []
            limits += [] if slope is None else [q[k] <= slope * p[k], -q[k] <= slope * p[k]]
            problem.subject_to(limits)
        problem.minimize(self.objective(p, casadi.sum1(load_p)))
        quiet = {"print_level": 0, "sb": "yes", "constr_viol_tol": 1e-9, "max_iter": 300}
        problem.solver("ipopt", {"print_time": False}, quiet)
        try:
            return problem.solve().value(problem.f)
        except RuntimeError:
            return INF
