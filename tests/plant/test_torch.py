"""A PyTorch network inside a plant's equations."""

import numpy as np
import pytest
import torch
from torch import nn

import dcvframe as dcv
from support import integrator_plant


@pytest.mark.parametrize(
    "kind", [nn.Tanh, nn.Sigmoid, nn.SiLU, nn.GELU, nn.Softplus, nn.ReLU, nn.LeakyReLU]
)
def test_the_rates_are_the_networks_own(kind):
    torch.manual_seed(0)
    shared = kind()
    network = nn.Sequential(
        nn.Linear(2, 5), shared, nn.Linear(5, 4), shared, nn.Linear(4, 1, False)
    )
    rate = dcv.from_torch(network)
    plant = integrator_plant(ode=lambda v: {"x": rate(v.x, v.u)})
    for point in np.random.default_rng(0).normal(0, 3, (5, 2)):
        own = network(torch.tensor(point).float()).item()
        assert float(plant.dynamics(*point, [])) == pytest.approx(own, abs=1e-6)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)

    def forward(self, x):
        return x + self.layer(x)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Residual(), "more than apply its layers"),
        (nn.LSTM(1, 1), "takes Linear layers"),
        (nn.Linear(100, 100), "smaller one"),
        (np.tanh, "torch.nn.Module"),
    ],
)
def test_a_network_that_would_be_misread_is_refused(network, message):
    with pytest.raises(dcv.DCVError, match=message):
        dcv.from_torch(network)
