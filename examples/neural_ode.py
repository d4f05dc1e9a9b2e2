"""Learn an oscillator's friction with a small network, through a generated function."""

from pathlib import Path

import torch

import dppl2pyro

oscillator = dppl2pyro.load(Path(__file__).with_name("oscillator.dppl"))
TIMES = [0.5 * step for step in range(1, 13)]


def true_friction(speed):
    return 0.6 * torch.tanh(1.5 * speed)


def train(steps=120):
    """Returns the network, and the loss at each step."""
    torch.manual_seed(0)
    seen = torch.tensor(oscillator.positions(true_friction, TIMES))
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.03)
    losses = []
    for _ in range(steps):
        optimiser.zero_grad()
        loss = (torch.stack(oscillator.positions(network, TIMES)) - seen).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return network, losses


if __name__ == "__main__":
    network, losses = train()
    print(f"loss: {losses[0]:.4f} at first, {losses[-1]:.6f} at last")
    for speed in torch.tensor([[-1.0], [-0.5], [0.5]]):
        learnt, true = network(speed).item(), true_friction(speed).item()
        print(f"friction at speed {speed.item():4}: {learnt:6.3f} (truly {true:6.3f})")
