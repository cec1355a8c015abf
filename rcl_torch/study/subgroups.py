"""The effect in each subgroup, and whether it differs between them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from rcl_torch.estimators.contrasts import Contrast
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.plan import Plan
from rcl_torch.tables.design import Design
from rcl_torch.tables.labels import subgroup_columns, value_key
from rcl_torch.text import plain


def subgroup_tables(
    design: Design, positions: np.ndarray, rows: Predictions, tables: Tabulator, plan: Plan
) -> tuple[dict[str, pd.DataFrame], dict[object, int]]:
    """The extras "subgroups" and "subgroup_test", and each subgroup's rows in its smallest arm.

    `positions` are those of `rows` in the design. Each table ends with `column`, the name of the
    column that forms the subgroups. Simultaneous intervals hold over those of all columns.
    """
    labels = {column.name: column.iloc[positions] for column in subgroup_columns(design)}
    if not labels:
        return {}, {}
    groups = {name: own.groupby(own.array, observed=True).indices for name, own in labels.items()}
    count, every = sum(map(len, groups.values())), plan.contrasts == "pairs"
    parts, tests, smallest = [], [], {}
    for name, members in groups.items():
        estimates = []
        for label, among in members.items():
            label = plain(label) if isinstance(label, np.generic) else label
            own = rows.subset(among)
            estimates.append(own.estimate(plan.spec, plan.seed, plan.model_error)[0])
            table = tables.effects(estimates[-1], own.true_means, every_pair=every, tables=count)
            table.insert(0, "rows", round(len(among) / design.imputations))
            table.insert(0, "subgroup", pd.Series([label] * len(table), dtype=object))
            parts.append(table.assign(column=name))
            smallest[label if len(groups) == 1 else value_key(str(name), label)] = own.counts.min()
        shared = rows.clusters
        clusters = None if shared is None else [shared.numpy()[own] for own in members.values()]
        tests.append(subgroup_test(estimates, clusters, tables, every).assign(column=name))
    found = {"subgroups": parts, "subgroup_test": tests}
    return {k: pd.concat(v, ignore_index=True).infer_objects() for k, v in found.items()}, smallest


def subgroup_test(
    estimates: Sequence[Estimate],
    clusters: Sequence[np.ndarray] | None,
    tables: Tabulator,
    every_pair: bool,
) -> pd.DataFrame:
    """For each pair of arms, Cochran's Q against one effect for all subgroups that have one.

    `clusters` holds the cluster codes of each subgroup's rows.
    """
    rows = []
    for i, j in tables.pairs(every_pair):
        known = [k for k, own in enumerate(estimates) if _has_interval(own, i, j)]
        codes = None if clusters is None else [clusters[k] for k in known]
        found = _test([estimates[k].part_for(i, j) for k in known], codes, i, j)
        rows.append((tables.arms[i], tables.arms[j], *found))
    return pd.DataFrame(rows, columns=["treatment", "control", "statistic", "df", "p_value"])


def _has_interval(estimate: Estimate, i: int, j: int) -> bool:
    error, counts = estimate.std_error(i, j), estimate.part_for(i, j).counts
    if counts is None:
        return bool(error > 0)
    return bool((error + counts.events.size > 0) & counts.second[[i, j]].isfinite().all())


def _test(
    parts: list[Estimate], clusters: list[np.ndarray] | None, i: int, j: int
) -> tuple[float, int, float]:
    """Q is the least tᵀ R⁻¹ t over common effects, where t holds each subgroup's own statistic.

    With estimated variances it follows Hotelling's distribution, whose degrees of freedom are
    Krishnamoorthy and Yu's, or those of the clusters where the subgroups share them.
    """
    q = len(parts) - 1
    if q < 1:
        return np.nan, 0, np.nan
    value, error = np.array([[part.ate(i, j), part.std_error(i, j)] for part in parts], float).T
    precision, most = np.eye(q + 1), np.inf
    if clusters is not None:
        correlation, most = _correlation(parts, clusters, i, j, error)
        precision = np.linalg.pinv(correlation, hermitian=True)

    def least(statistics: Callable[[float], np.ndarray]) -> float:
        def total(common: float) -> float:
            t = statistics(common)
            return float(t @ precision @ t)

        span = np.ptp(value) + error.min() + 1e-300
        found = optimize.minimize_scalar(
            lambda x: total(value.min() + x * span), bounds=(-1, 2), options={"xatol": 1e-4}
        )
        return float(found.fun)

    if parts[0].counts is None:
        statistic = least(lambda common: (value - common) / error)
        return statistic, q, float(special.chdtrc(q, statistic))
    contrast = Contrast.joined([part.contrast([(i, j)]) for part in parts])
    statistic = least(lambda common: contrast.statistic(common).numpy())
    low, high = contrast.interval(contrast.df.new_tensor(0.32), "difference")
    weight = (high - low).numpy() ** -2
    unsteadiness = 2 * ((1 - weight / weight.sum()) ** 2 / contrast.df.numpy()).sum()
    df = min(q * (q + 1) / unsteadiness, most)
    return statistic, q, float(special.fdtrc(q, df - q + 1, statistic * (df - q + 1) / (df * q)))


def _correlation(
    parts: list[Estimate], clusters: list[np.ndarray], i: int, j: int, error: np.ndarray
) -> tuple[np.ndarray, float]:
    """That of the subgroups' effects through the clusters that they share, and its freedom."""
    influences = [part.influence for part in parts if part.influence is not None]
    terms = np.concatenate([(own[:, i] - own[:, j]).numpy() for own in influences])
    part, code = np.repeat(range(len(parts)), list(map(len, clusters))), np.concatenate(clusters)
    totals = sparse.csr_array((terms / error.clip(1e-300)[part], (part, code)))
    correlation = (totals @ totals.T).toarray()
    np.fill_diagonal(correlation, 1)
    count = len(np.unique(code))
    return correlation, count - 1 if totals.nnz > count else np.inf
