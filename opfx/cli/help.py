"""Help that lists a command's options under headings."""

import click

_HEADINGS = {
    "Question": "objective free_taps reconfigure dispatch step_minutes window_hours",
    "Feeder and limits": "base_kv v_min v_max enforce_ratings drop_islands",
    "Effort": "gap time_limit jobs scheduler",
    "Output": "format table everything out html junit write_feeder",
    "Exit code": "require_tight accept_conditional check_limits",
    "Relaxation": "model solver relaxation_only enforce_b2 oversatisfy phase_shifters",
}
_FEW = 8  # options, which need no headings


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            p.name: record
            for p in self.get_params(ctx)
            if isinstance(p, click.Option) and (record := p.get_help_record(ctx))
        }
        sections = {
            heading: [records.pop(name) for name in names.split() if name in records]
            for heading, names in (_HEADINGS.items() if len(records) > _FEW else ())
        }
        for heading, rows in (
            sections | {"Other" if sections else "Options": list(records.values())}
        ).items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows, col_max=26)
