"""A conditional Wasserstein GAN with a gradient penalty (Gulrajani et al. 2017)."""

import torch
from torch import Tensor, nn

from rcl_torch.errors import TrainingError
from rcl_torch.models.learner import Progress

WIDTH = 64
BATCH = 256
CRITIC_STEPS = 5
PENALTY = 1.0
LEARNING_RATE = 4e-3


def _network(inputs: int, outputs: int, rng: torch.Generator) -> nn.Sequential:
    layers: list[nn.Module] = []
    for fan_in, fan_out in [(inputs, WIDTH), (WIDTH, WIDTH), (WIDTH, outputs)]:
        layer = nn.utils.skip_init(nn.Linear, fan_in, fan_out)  # spares the global random stream
        for parameter in layer.parameters():
            nn.init.uniform_(parameter, -(fan_in**-0.5), fan_in**-0.5, generator=rng)
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


class Generator(nn.Module):
    """G(noise, context) = noise + MLP(noise, context): it starts near N(0, I)."""

    def __init__(self, columns: int, context: int, rng: torch.Generator) -> None:
        super().__init__()
        self.columns = columns
        self.network = _network(columns + context, columns, rng)

    def forward(self, context: Tensor, rng: torch.Generator) -> Tensor:
        """One draw, (N, columns), for each row of `context`."""
        noise = torch.randn(len(context), self.columns, generator=rng)
        return noise + self.network(torch.cat([noise, context], dim=1))


def train_wgan(
    real: Tensor,
    context: Tensor,
    steps: int,
    rng: torch.Generator,
    progress: Progress | None = None,
) -> Generator:
    """Learn to draw rows like `real` (N, p), roughly standardised, given `context` (N, q).

    The critic f maximises E f(real) − E f(fake) − λ·E max(0, ‖∇f‖ − 1)², with the gradient taken
    between real and fake rows; the generator maximises E f(fake). Both are small, so they train on
    the CPU, where one seed gives one result.
    """
    generator = Generator(real.shape[1], context.shape[1], rng)
    critic = _network(real.shape[1] + context.shape[1], 1, rng)
    optimisers = [
        torch.optim.Adam(module.parameters(), LEARNING_RATE, betas=(0.5, 0.9), fused=True)
        for module in (generator, critic)
    ]

    def score(rows: Tensor, given: Tensor) -> Tensor:
        return critic(torch.cat([rows, given], dim=1))

    def descend(optimiser: torch.optim.Optimizer, loss: Tensor, rate: float) -> None:
        group = optimiser.param_groups[0]
        group["lr"] = rate
        optimiser.zero_grad()
        loss.backward(inputs=group["params"])
        optimiser.step()

    for step in range(steps):
        rate = LEARNING_RATE * (1 - step / steps)
        for rows in torch.randint(len(real), (CRITIC_STEPS, BATCH), generator=rng):
            given, true = context[rows], real[rows]
            with torch.no_grad():
                fake = generator(given, rng)
            between = true.lerp(fake, torch.rand(BATCH, 1, generator=rng)).requires_grad_()
            (slope,) = torch.autograd.grad(score(between, given).sum(), between, create_graph=True)
            penalty = (slope.norm(dim=1) - 1).relu().square().mean()
            distance = (score(true, given) - score(fake, given)).mean()
            descend(optimisers[1], PENALTY * penalty - distance, rate)
        # A generator as quick as its critic circles round the optimum.
        descend(optimisers[0], -score(generator(given, rng), given).mean(), rate / 5)
        if progress:
            progress((step + 1) / steps)
    if not all(parameter.isfinite().all() for parameter in generator.parameters()):
        raise TrainingError("The WGAN diverged. Try another seed.")
    return generator.requires_grad_(False)
