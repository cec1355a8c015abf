"""An experiment's summaries as Markdown tables, aligned so that they read well as plain text."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.experiments.settings import PROTOCOLS
from rcl_torch.experiments.summary import RATIOS, published, reductions, row_keys, summarise
from rcl_torch.report.grid import escaped, pipe_table

LEGEND = (
    "dr is direct regression, not doubly robust. rcl_2_2_published is the paper's RCL(2,2), as in "
    "the authors' code; rcl_2_2 is the theorem's."
)


def figure(value: float) -> str:
    """An error, to about three digits.

    >>> [figure(v) for v in (0.08361, 2.345, 71.3, 41234.0, np.inf, np.nan)]
    ['0.084', '2.35', '71.3', '4.1e+04', '∞', '–']
    """
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞"
    return f"{value:.3f}" if value < 1 else f"{value:#.3g}" if value < 99.5 else f"{value:.2g}"


def markdown(table: pd.DataFrame) -> str:
    """A table of text, without its index."""
    return pipe_table(list(map(str, table.columns)), table.astype(str).to_numpy().tolist())


def _epsilon(row: Any, spread: str = "") -> str:
    text = figure(row.eps_ate) + (spread if np.isfinite(row.eps_ate) else "")
    text += f" in {row.infinite}" if row.infinite else ""
    return text + (f" [{row.failed} failed]" if row.failed else "")


class Tables:
    """The tables of the experiment `name`. With `beside`, the paper's values stand under ours."""

    def __init__(self, name: str, results: pd.DataFrame, beside: bool = True) -> None:
        self.results, self.keys = results, row_keys(results)
        self.varied = PROTOCOLS[name].varied
        self.paper = published(name if beside else "").set_index(["model", "estimator"])
        self.summary = summarise(results).join(
            self.paper.add_suffix("_paper"), ["model", "estimator"]
        )

    def brief(self, estimators: Sequence[str]) -> str:
        """ε_ATE alone."""
        return self._pivot(_epsilon, estimators)

    def errors(self) -> str:
        """ε_ATE (its standard error)."""
        return self._pivot(
            lambda row: _epsilon(row, f" ({figure(row.std_error)})") + self._published(row, False)
        )

    def spreads(self) -> str:
        """ε_ATE ± σ_ATE."""
        return self._pivot(
            lambda row: _epsilon(row, f" ± {figure(row.sigma_ate)}") + self._published(row, True)
        )

    def medians(self) -> str:
        return self._pivot(lambda row: figure(row.median))

    def coverage(self) -> str:
        return self._pivot(lambda row: "–" if np.isnan(row.coverage) else f"{row.coverage:.0%}")

    def ratios(self) -> str:
        """R_DR and R_DML (their standard errors), in percent."""
        values = reductions(self.results)
        table = values[self.keys].copy()
        for name, (ours, rivals) in RATIOS.items():
            cells = []
            for model, ratio, error in values[["model", name, f"{name}_std_error"]].to_numpy():
                cell = "–" if np.isnan(ratio) else f"{ratio:+z.1%}"
                cell += "" if np.isnan(error) else f" ({100 * error:.1f})"
                if (model, ours) in self.paper.index:
                    theirs = self.paper["eps_ate"][model]
                    cell += f"<br>*{theirs[ours] / theirs[list(rivals)].min() - 1:+z.1%}*"
                cells.append(cell)
            table[f"{'R_DML' if name == 'r_dml' else 'R_DR'} of {ours}"] = cells
        return self._render(table)

    def everything(self) -> str:
        """Every table, under headings."""
        note = "" if self.paper.empty else " The published values are in italics."
        return "\n\n".join(
            [
                f'{LEGEND} "∞ in 3" counts the infinite estimates.{note}',
                f"## ε_ATE ± σ_ATE\n\n{self.spreads()}",
                f"## ε_ATE (standard error)\n\n{self.errors()}",
                f"## R_DR and R_DML (standard error)\n\n{self.ratios()}",
                f"## Median error\n\n{self.medians()}",
                f"## Coverage of the population's effect by 95% intervals\n\n{self.coverage()}",
            ]
        )

    @staticmethod
    def _published(row: Any, spread: bool) -> str:
        if np.isnan(row.eps_ate_paper):
            return ""
        sigma = f" ± {figure(row.sigma_ate_paper)}" * (spread and row.eps_ate_paper < np.inf)
        return f"<br>*{figure(row.eps_ate_paper)}{sigma}*"

    def _pivot(self, cell: Callable[[Any], str], estimators: Sequence[str] = ()) -> str:
        cells = self.summary.assign(cell=[cell(row) for row in self.summary.itertuples()])
        wide = cells.pivot(index=self.keys, columns="estimator", values="cell")
        table = cells[self.keys].drop_duplicates().join(wide, on=self.keys)
        return self._render(table[[*self.keys, *(estimators or cells["estimator"].unique())]])

    def _render(self, table: pd.DataFrame) -> str:
        return markdown(table.rename(columns={"point": self.varied}))


def likeness(generated: pd.DataFrame) -> str:
    """The source's and the generated means and SDs."""

    def amount(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    numbers = generated[["source_mean", "generated_mean", "source_sd", "generated_sd"]]
    names = generated[["variable", "arm"]].astype(str).map(escaped)
    return markdown(names.join(numbers.map(amount)))
