"""What `RCLHead.objective` does to a network's own effect, and to its held-out error.

    python -m benchmarks.objective --draws 20

A small network is trained on four fifths of the rows, once with the objective and once without,
from the same start. It keeps the weights with the best squared error on a part of those rows.
"""

import argparse
import copy
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks import designs, input_designs
from benchmarks.images import FOLDER, as_numbers, convolutions
from benchmarks.records import Records, machine
from rcl_torch import RCLHead

DESIGNS = ("digits", "loops", "slant", "photos", "topic", "style", "field")
TABLES = ("kang_schafer", "hahn", "nie_wager", "friedman")


def _network(x: Tensor, arms: int) -> nn.Module:
    trunk, width = convolutions(*x.shape[1:3]) if x.ndim > 2 else (nn.Identity(), x.shape[1])
    return nn.Sequential(trunk, nn.Linear(width, 64), nn.ELU(), nn.Linear(64, 2 * arms))


def _trained(network: nn.Module, x: Tensor, t: Tensor, y: Tensor, objective: nn.Module | None):
    """Adam with early stopping on the last tenth of the rows. It returns g's function."""
    network, cut = copy.deepcopy(network), len(y) * 9 // 10
    adam, order = torch.optim.Adam(network.parameters(), 2e-3), torch.Generator().manual_seed(0)
    best, kept, waited = np.inf, network.state_dict(), 0

    def loss(rows: Tensor | slice) -> Tensor:
        g, logits = network(x[rows]).chunk(2, 1)
        total = (g.gather(1, t[rows, None])[:, 0] - y[rows]).square().mean()
        total = total + nn.functional.cross_entropy(logits, t[rows])
        return total if objective is None else total + objective(g)

    for _ in range(60):
        for rows in torch.randperm(cut, generator=order).chunk(cut // 64):
            adam.zero_grad()
            loss(rows).backward()
            adam.step()
        with torch.no_grad():
            now = float(loss(slice(cut, None)))
        waited = 0 if now < best else waited + 1
        if now < best:
            best, kept = now, copy.deepcopy(network.state_dict())
        if waited == 4:
            break
    network.load_state_dict(kept)
    return lambda rows: network(rows).detach().chunk(2, 1)[0]


def measure(name: str, draw: int) -> dict[str, float]:
    """The errors of the own effect over all rows, in SDs of the outcome, and the held-out loss."""
    if name in input_designs.DESIGNS:
        inputs, arm, outcome, truth = input_designs.DESIGNS[name].draw(draw)
        x = torch.from_numpy(as_numbers(inputs))
    else:
        problem = designs.draw(name, draw)
        inputs, arm, outcome, truth = None, problem.treatment, problem.outcome, problem.truth
        x = torch.from_numpy(problem.x).float()
    x = (x - x.mean(0)) / (x.std(0) + 1e-9) if x.ndim == 2 else x
    t, y = torch.from_numpy(arm), torch.from_numpy((outcome - outcome.mean()) / outcome.std())
    train, test = torch.randperm(
        len(y), generator=torch.Generator().manual_seed(draw)
    ).tensor_split([len(y) * 4 // 5])
    read = [inputs[row] for row in train] if isinstance(inputs, list) else x[train]
    objective, y = RCLHead().objective(t[train], y[train], read), y.float()
    with torch.random.fork_rng():
        torch.manual_seed(draw)
        network = _network(x, len(truth) + 1)
    found = {"target": float(objective.effects[0]) - truth[0] / outcome.std()}
    for label, own in (("without", None), ("with", objective)):
        g = _trained(network, x[train], t[train], y[train], own)(x)
        found[f"error_{label}"] = float((g[:, 1] - g[:, 0]).mean()) - truth[0] / outcome.std()
        found[f"loss_{label}"] = float((g[test, t[test]] - y[test]).square().mean())
    return found


def main(arguments: list[str] | None = None) -> None:
    """Run what the records lack, and print each design's RMSE and loss, and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=[*DESIGNS, *TABLES])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--folder", type=Path, default=FOLDER)
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    records = Records(args.folder / "objective.jsonl")
    keys = [{"draw": draw, "design": name} for draw in range(args.draws) for name in args.designs]
    for key in keys:
        if not records.has(key):
            records.add(key | measure(key["design"], key["draw"]))
    groups = pd.DataFrame(keys).merge(records.table()).groupby("design", sort=False)
    table = groups[["target", "error_without", "error_with"]].agg(lambda e: (e**2).mean() ** 0.5)
    table["error_ratio"] = table["error_with"] / table["error_without"]
    table["loss_ratio"] = groups["loss_with"].mean() / groups["loss_without"].mean()
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(f"{machine()}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
